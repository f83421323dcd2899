import { PubSub } from '@google-cloud/pubsub';
import { pubsubBus } from 'tidemark/gcp-pubsub';
import { expect, onTestFinished } from 'vitest';

process.env.METADATA_SERVER_DETECTION = 'none';

export const topic = 'invalidations';
export const credentials = { client_email: 'test@example.invalid', private_key: 'unused' };
export const settings = ({ address }) => ({ apiEndpoint: address, projectId: 'test', credentials });
export const clientOf = (server, options = {}) => new PubSub({ ...settings(server), ...options });
export const callsOf = (server, method) => server.calls.filter((call) => call.method === method);
export const trustsMemory = (cache) => cache.stats().tiers[0].available;
export const inMemory = async (cache, name) => (await cache.namespace(name).inspect('k'))[0].state;

export function closing(bus) {
  onTestFinished(() => bus.close());
  return bus;
}

export const pullBus = (server, options = {}) =>
  closing(pubsubBus({ topic, client: clientOf(server), ...options }));

export function listen(bus) {
  const seen = { texts: [], ups: 0, downs: [], applied: undefined };
  seen.unsubscribe = bus.subscribe({
    message: async (text) => {
      seen.texts.push(text);
      await seen.applied;
    },
    up: () => seen.ups++,
    down: (error) => seen.downs.push(error.message),
  });
  return seen;
}

export async function listening(bus) {
  const seen = listen(bus);
  await expect.poll(() => seen.ups).toBe(1);
  return seen;
}

export function refusing(server, refused, code) {
  server.before = (method) => {
    if (method === refused) throw { code, details: 'secret' };
  };
}
