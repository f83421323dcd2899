import { chain, withBypass } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { gate, gatedLoader, open, server, settle, steppedClock } from './support';

function tiers(options = {}, cap = undefined) {
  const clock = steppedClock();
  const [near, deep] = [server('near'), server('deep')];
  const cache = open({ clock, storage: chain({ storage: near, ttl: cap }, deep), ...options });
  return { clock, near, deep, cache, onlyDeep: open({ clock, storage: deep }) };
}
const states = async (handle, key) => (await handle.inspect(key)).map(({ state }) => state);

it('asks the deeper tier only for what is missing, and promotes it with its remaining life', async () => {
  const { clock, deep, cache, onlyDeep } = tiers();
  const users = cache.namespace('users');
  await users.set('a', 1);
  await onlyDeep.namespace('users').set('b', 2, { ttl: '1m' });
  clock.time += 45_000;
  deep.calls.length = 0;
  expect(await users.getMany(['a', 'b'])).toEqual([1, 2]);
  expect(await users.getMany(['a', 'b'])).toEqual([1, 2]);
  expect(deep.calls).toEqual([{ method: 'getMany', keys: ['tidemark:g|users|b', 'tidemark:n|users'] }]);
  expect((await users.inspect('b')).map(({ ttl }) => ttl)).toEqual([15_000, 15_000]);
  expect(cache.stats().tiers).toMatchObject([
    { hits: 3, promotions: 1 },
    { hits: 1, promotions: 0 },
  ]);
});

it("caps a lifetime in a link's tier only", async () => {
  const { clock, cache } = tiers({}, '10s');
  await cache.set('k', 1);
  clock.time += 10_000;
  expect(await states(cache, 'k')).toEqual(['expired', 'hit']);
});

it('gives each tier versions of its own', async () => {
  const { near, deep, cache } = tiers();
  await cache.namespace('n').set('k', 1);
  const [[a], [b]] = await Promise.all([near, deep].map((tier) => tier.getMany(['tidemark:n|n'])));
  expect([a.length, b.length, a.equals(b)]).toEqual([16, 16, false]);
});

it.each([
  ['key', (cache) => cache.namespace('n').delete('k')],
  ['namespace', (cache) => cache.invalidate('n')],
  ['tag', (cache) => cache.invalidate('t')],
])('does not promote what it read before a delete of the %s', async (_, drop) => {
  for (const heldRead of [1, 2, 3]) {
    const { deep, cache, onlyDeep } = tiers();
    await onlyDeep.namespace('n').set('k', 'old', { tags: ['t'] });
    const answer = gate();
    let reads = 0;
    deep.after = (method) => method === 'getMany' && ++reads === heldRead && answer.opened;
    const reading = cache.namespace('n').get('k');
    await settle();
    await drop(cache);
    answer.open();
    await reading;
    expect(await cache.namespace('n').get('k')).toBeUndefined();
  }
});

it('leaves no older value above a newer one when sets cross', async () => {
  const { near, deep, cache } = tiers();
  const slowNear = server('near', near);
  const arrival = gate();
  slowNear.before = () => deep.calls.length >= 3 && arrival.opened;
  const first = open({ storage: chain(slowNear, deep), clock: steppedClock() }).set('k', 'first');
  await settle();
  await cache.set('k', 'second');
  arrival.open();
  await first;
  expect(await cache.get('k')).toBe('second');
});

it.each(['recyclable', 'key-based'])(
  'drops an old value promoted under new versions during a set (%s)',
  async (versioning) => {
    const { near, deep, cache, clock } = tiers({ versioning });
    await cache.namespace('n').set('k', 'old');
    const slowDeep = server('deep', deep);
    const arrival = gate();
    slowDeep.before = () => arrival.opened;
    const setting = open({ storage: chain(near, slowDeep), clock, versioning })
      .namespace('n')
      .set('k', 'new');
    await settle();
    await near.deleteMany(['tidemark:n|n']);
    expect(await cache.namespace('n').get('k')).toBe('old');
    arrival.open();
    await setting;
    expect(await cache.namespace('n').get('k')).toBe('new');
  },
);

it("stores in the nearest tier only under writeMode 'nearest', and drops older copies below", async () => {
  const { cache, onlyDeep } = tiers({ writeMode: 'nearest' });
  await onlyDeep.setMany([...'ab'].map((key) => ({ key, value: 'old' })));
  await cache.set('a', 'new');
  await cache.getOrLoad('c', () => 'loaded');
  expect(await cache.getMany([...'abc'])).toEqual(['new', 'old', 'loaded']);
  expect(await onlyDeep.getMany([...'abc'])).toEqual([undefined, 'old', undefined]);
});

describe('round trips', () => {
  it.each([
    ['a grouped hit', (group) => group.getOrLoad('warm', () => 1), ['getMany']],
    ['a batch of hits', (group) => group.getMany(['warm', 'also']), ['getMany']],
    ['a miss of get', (group) => group.get('cold'), ['getMany']],
    ['a miss and fill', (group) => group.getOrLoad('cold', () => 1), ['getMany', 'swapMany', 'swapMany']],
    ['a set', (group) => group.set('cold', 1), ['getMany', 'swapMany', 'swapMany']],
    [
      'a fill in a new namespace',
      (group) => group.namespace('new').getOrLoad('k', () => 1),
      ['getMany', 'swapMany', 'swapMany', 'swapMany'],
    ],
    ['a tagged hit', (_, cache) => cache.get('tagged'), ['getMany', 'getMany']],
    [
      'a hit that names its tags',
      (_, cache) => cache.getOrLoad('tagged', () => 1, { tags: ['t'] }),
      ['getMany'],
    ],
    ['an invalidation', (_, cache) => cache.delete('a', 'b', 'warm'), ['deleteMany']],
    [
      '32 concurrent fills',
      (group) => Promise.all(Array.from({ length: 32 }, (_, i) => group.getOrLoad(`k${i}`, () => i))),
      ['getMany', 'swapMany', 'swapMany'],
    ],
  ])('of %s', async (_, run, methods) => {
    const storage = server();
    const cache = open({ storage });
    const group = cache.namespace('a', 'b');
    await Promise.all([group.set('warm', 1), group.set('also', 1), cache.set('tagged', 1, { tags: ['t'] })]);
    storage.calls.length = 0;
    await run(group, cache);
    expect(storage.calls.map((call) => call.method)).toEqual(methods);
  });

  it('of 64 concurrent hits are two, with each namespace key once in each', async () => {
    const storage = server();
    const group = open({ storage }).namespace('a', 'b');
    const keys = Array.from({ length: 64 }, (_, i) => `k${i}`);
    await group.setMany(keys.map((key) => ({ key, value: 1 })));
    storage.calls.length = 0;
    await Promise.all(keys.map((key) => group.get(key)));
    expect(storage.calls.map((call) => call.keys.length)).toEqual([34, 34]);
  });

  it('of an invalidation are one key per tier, whatever the size of the group', async () => {
    const { near, deep, cache } = tiers();
    await cache.namespace('n').setMany(Array.from({ length: 5000 }, (_, i) => ({ key: `k${i}`, value: i })));
    near.calls.length = deep.calls.length = 0;
    await cache.invalidate('n');
    expect([near.calls, deep.calls]).toEqual(
      Array(2).fill([{ method: 'deleteMany', keys: ['tidemark:n|n'] }]),
    );
  });
});

it('does not share a tagged load through a lease that lacks the tag', async () => {
  const { near, cache } = tiers();
  const slow = gatedLoader('old');
  const calls = [cache.getOrLoad('k', slow, { tags: ['t'] })];
  await slow.entered;
  await near.deleteMany(['tidemark:k|k']);
  calls.push(cache.getOrLoad('k', () => 'new'));
  await settle();
  await cache.invalidate('t');
  const late = cache.getOrLoad('k', () => 'new');
  await settle();
  slow.release();
  expect(await late).toBe('new');
  await Promise.all(calls);
});

it('serves the deeper entry while a bypass holds an empty nearer tier', async () => {
  const { cache, onlyDeep } = tiers();
  await onlyDeep.set('k', 'old');
  const slow = gatedLoader('new');
  const recomputing = withBypass('read', () => cache.getOrLoad('k', slow));
  await slow.entered;
  expect(await cache.getOrLoad('k', () => 'loaded')).toBe('old');
  slow.release();
  expect([await recomputing, await cache.get('k')]).toEqual(['new', 'new']);
});

it('serves the deeper stale entry when the nearer copy runs out during its refresh', async () => {
  const { clock, cache } = tiers({ ttl: '5s', staleWhileRevalidate: '1h' }, '10s');
  await cache.set('k', 'old');
  const slow = gatedLoader('new');
  for (const step of [9000, 1500]) {
    clock.time += step;
    expect(await cache.getOrLoad('k', slow)).toBe('old');
    await slow.entered;
  }
  slow.release();
});

it('does not reset a counter that a scattered read shows beside no version', async () => {
  const storage = server();
  const counters = open({ storage }).namespace('n');
  await counters.increment('k', 5);
  const { getMany } = storage;
  storage.getMany = async (keys) => {
    storage.getMany = getMany;
    return [(await getMany(keys))[0], undefined];
  };
  expect(await counters.increment('k')).toBe(6);
});
