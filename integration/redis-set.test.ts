// On Redis a set's lease goes out blind, and the server puts the old entry in it.
import { Redis } from 'ioredis';
import { redis } from 'tidemark/redis';
import { afterAll, expect, it } from 'vitest';
import { startRedis } from '../scripts/servers.mjs';
import { fleet, gate, seeded } from '../test/support';

const server = await startRedis();
const admin = new Redis(server.port, '127.0.0.1');
afterAll(() => admin.quit().then(() => server.stop()));

/** Two processes. The first one's `set` stops between its lease and its value, while `between` runs. */
function start() {
  const spawn = fleet(() => redis(server.address));
  const storage = redis(server.address);
  const [cache, other] = [spawn({ storage }), spawn()];
  const { swapMany } = storage;
  async function setAround(handle, key, options, between) {
    const [reached, arrival] = [gate(), gate()];
    storage.swapMany = async (swaps) => {
      if (swaps[0].value?.includes('mine')) reached.open();
      if (swaps[0].value?.includes('mine')) await arrival.opened;
      return swapMany(swaps);
    };
    const setting = handle.set(key, 'mine', options);
    await reached.opened;
    const result = await between();
    arrival.open();
    await setting;
    return result;
  }
  return { cache, other, setAround };
}

it('serves the old entry meanwhile, whatever its key, tags and size', async () => {
  const random = seeded(1);
  const { cache, other, setAround } = start();
  for (let i = 0; i < 100; i++) {
    const key = `k${i}é`.repeat(1 + random.int(20));
    const tags = ['s', 't'].slice(random.int(3));
    const [own, theirs] = [cache, other].map((each) => (i % 2 ? each.namespace('n') : each));
    const old = 'x'.repeat(random.int(5000));
    await own.set(key, old, { tags });
    const seen = await setAround(own, key, { tags }, () =>
      theirs.inspect(key).then(async ([{ loading }]) => [loading, await theirs.get(key)]),
    );
    expect([seen, await theirs.get(key)]).toEqual([[true, old], 'mine']);
  }
  expect([cache.errors, other.errors]).toEqual([[], []]);
});

it('does not make the server copy an old entry of more than 2 MiB', async () => {
  const { cache, other, setAround } = start();
  await cache.set('large', Buffer.alloc(3_000_000));
  const seen = await setAround(cache, 'large', {}, () => other.has('large'));
  expect([seen, await other.get('large'), cache.errors, other.errors]).toEqual([false, 'mine', [], []]);
});

it.each([
  ['an empty slot', () => {}],
  ['a namespace that has been invalidated since', (other) => other.invalidate('n')],
])('holds a valid lease in %s', async (_, before) => {
  const { cache, other, setAround } = start();
  await cache.namespace('n').set('warm', 1);
  await before(other);
  const [{ state }] = await setAround(cache.namespace('n'), 'k', {}, () => other.namespace('n').inspect('k'));
  expect([state, await other.namespace('n').get('k'), other.errors]).toEqual(['loading', 'mine', []]);
});

it.each([
  ['delete', (other) => other.namespace('n').delete('k')],
  ['invalidation', (other) => other.invalidate('n')],
])("is overtaken by another process's %s", async (_, drop) => {
  const { cache, other, setAround } = start();
  await cache.namespace('n').set('k', 'old');
  await setAround(cache.namespace('n'), 'k', {}, () =>
    drop(other).then(() => other.namespace('n').getOrLoad('k', () => 'fresh')),
  );
  expect([await other.namespace('n').get('k'), cache.stats().droppedSets]).toEqual(['fresh', 1]);
});

it.each([
  ['set', 'junk'],
  ['hset', 'field', 'junk'],
])('replaces a foreign key made by %s', async (command, ...rest) => {
  const cache = fleet(() => redis(server.address))({ prefix: command });
  await admin.call(command, `${command}:k|k`, ...rest);
  await cache.set('k', 1);
  expect([await cache.get('k'), cache.errors]).toEqual([1, []]);
});

it('leaves no old value through a touch, once its own tag is invalidated', async () => {
  const { cache, other, setAround } = start();
  await cache.set('warm', 1, { tags: ['t'] });
  await cache.set('k', 'old');
  const [touching] = await setAround(cache, 'k', { tags: ['t'] }, async () => {
    await other.invalidate('t');
    const touch = other.touch('k');
    // Its calls share a connection with the touch's, so this is time enough for that to swap.
    for (let i = 0; i < 5; i++) await other.has('k');
    return [touch];
  });
  expect([await touching, await other.get('k')]).toEqual([false, undefined]);
});
