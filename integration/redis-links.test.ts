// Distance, a slow link and a lost connection are no outage.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Redis } from 'ioredis';
import { chain, memory } from 'tidemark';
import { redis, redisBus } from 'tidemark/redis';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../scripts/servers.mjs';
import { failure, open } from '../test/support';
import { cachingResumes, command, during } from './support';
import { closeIdle } from './support/redis';
import { pem, startTlsFront } from './support/redis-hosted';
import { startRelay } from './support/relay';

const server = await startRedis();
afterAll(() => server.stop());
const timeout = '500ms';
const isStored = async (key) => (await command(server, 'exists', `tidemark:k|${key}`)) === 1;

it('caches over a round trip of 200 ms', async () => {
  const relay = await during(startRelay(server.port, { latency: 100, setup: 200 }));
  const cache = open({ storage: redis(relay.address), timeout });
  await cache.set('far', 1);
  expect(await cache.getOrLoad('far', () => 2)).toBe(1);
  await cache.delete('far');
  expect([await isStored('far'), cache.errors]).toEqual([false, []]);
});

it('lets a first delete wait for a TLS handshake of 800 ms, and for the bus', async () => {
  await open({ storage: redis(server.address) }).set('first', 1);
  const front = await during(startTlsFront(server.port));
  const relay = await during(startRelay(front.port, { setup: 800 }));
  const target = { url: `rediss://localhost:${relay.port}`, tls: { ca: pem } };
  await open({ storage: chain(memory(), redis(target)), bus: redisBus(target), timeout }).delete('first');
  expect(await isStored('first')).toBe(false);
});

describe.each([
  ['an address', (relay) => relay.address],
  [
    'a borrowed client that is slow to retry',
    ({ port }) => {
      const safe = { enableOfflineQueue: false, maxRetriesPerRequest: 0, retryStrategy: () => 600_000 };
      const client = new Redis({ host: '127.0.0.1', port, ...safe }).on('error', () => {});
      onTestFinished(() => client.disconnect());
      return client;
    },
  ],
])('given %s', (_, targetOf) => {
  it.each([
    ['the server closed', () => closeIdle(server)],
    ['a relay closed', (relay) => relay.closeAll()],
    ['a relay dropped in silence', (relay) => relay.forgetAll()],
  ])('lands a delete on a connection that %s', async (_, lose) => {
    const relay = await during(startRelay(server.port));
    const target = targetOf(relay);
    const cache = open({ storage: chain(memory(), redis(target)), bus: redisBus(target), timeout });
    await cachingResumes(cache);
    await cache.set('idle', 1);
    await lose(relay);
    await cache.delete('idle');
    expect(await isStored('idle')).toBe(false);
    expect(cache.errors.map(({ message }) => message).join()).not.toMatch(/maxRetries|OfflineQueue/);
  });
});

it.each(['TCP', 'TLS'])('caches 8 MB over %s at 100 Mbit/s, beside small calls and deletes', async (kind) => {
  const { port } = kind === 'TLS' ? await during(startTlsFront(server.port)) : server;
  const relay = await during(startRelay(port, { bytesPerSecond: 12_500_000 }));
  const storage = redis(`localhost:${relay.port}`, { tls: kind === 'TLS' && { ca: pem } });
  const cache = open({ storage, timeout });
  const large = randomBytes(8_000_000);
  await cache.set('small', 1);
  let done = false;
  const roundTrip = cache
    .set(`large:${kind}`, large)
    .then(() => cache.get(`large:${kind}`))
    .finally(() => {
      done = true;
    });
  while (!done) expect((await Promise.all([cache.get('small'), cache.delete('other')]))[0]).toBe(1);
  expect([large.equals(await roundTrip), cache.errors]).toEqual([true, []]);
});

it.each(['TCP', 'TLS'])('sees the progress of an upload over %s, before any answer', async (kind) => {
  const { port } = kind === 'TLS' ? await during(startTlsFront(server.port)) : server;
  const relay = await during(startRelay(port, { bytesPerSecond: 12_500_000 }));
  const storage = redis(`localhost:${relay.port}`, { tls: kind === 'TLS' && { ca: pem } });
  await open({ storage }).set('small', 1);
  const upload = storage.setMany([{ key: 'upload', value: randomBytes(12_000_000), ttl: 1000 }]);
  // Progress is negative for as long as part of the upload has not left this process.
  const seen = new Set();
  const sampler = setInterval(() => storage.serverProgress() < 0 && seen.add(storage.serverProgress()), 1);
  await upload.finally(() => clearInterval(sampler));
  expect(seen.size).toBeGreaterThan(2);
});

it('pauses between attempts to connect', async () => {
  let attempts = 0;
  const listener = createServer((socket) => {
    attempts++;
    socket.destroy();
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void listener.close());
  const storage = redis(`127.0.0.1:${listener.address().port}`);
  const started = performance.now();
  for (let i = 0; i < 5; i++)
    await Promise.all([1, 2, 3].map(() => failure(() => storage.pendingConnection())));
  expect([attempts, performance.now() - started > 150]).toEqual([5, true]);
});

it("stays in the database that the user's client has selected, while a duplicate stands in for it", async () => {
  const options = { enableOfflineQueue: false, maxRetriesPerRequest: 0, retryStrategy: () => 60_000 };
  const client = new Redis(server.port, '127.0.0.1', options).on('error', () => {});
  onTestFinished(() => client.disconnect());
  await once(client, 'ready');
  await client.select(3);
  const [cache, other] = [redis(client), redis(`${server.address}/3`)].map((storage) => open({ storage }));
  await cache.set('selected', 'old');
  expect(await other.get('selected')).toBe('old');
  client.stream.destroy();
  await once(client, 'reconnecting');
  await cache.delete('selected');
  expect(await other.get('selected')).toBeUndefined();
});
