import { chain, createCache, memory } from 'tidemark';
import { describe, expect, it, vi } from 'vitest';
import {
  coded,
  failure,
  gate,
  gatedLoader,
  hang,
  manualClock,
  open,
  refuse,
  server,
  settle,
  threeMethods,
  watch,
} from './support';

function start(options) {
  const clock = manualClock();
  const [near, deep] = [server('near'), server('deep')];
  const cache = open({ clock, storage: chain(near, deep), ...options });
  // Another process, whose network is fine.
  const other = open({ clock, storage: chain(server('near', near.inner), server('deep', deep.inner)) });
  return { clock, near, deep, cache, other };
}

describe('reads', () => {
  it('cost one deadline on a frozen tier, then nothing until it recovers', async () => {
    const { clock, near, cache } = start();
    near.before = hang;
    const first = watch(cache.getOrLoad('a', () => 'loaded'));
    await clock.advance(499);
    expect(first.state).toBe('pending');
    await clock.advance(1);
    expect([first.value, await cache.getOrLoad('b', () => 'at once'), near.calls.length]).toEqual([
      'loaded',
      'at once',
      1,
    ]);
    expect(cache.errors).toEqual([coded('TIER_TIMEOUT', /"near"/), coded('TIER_DOWN')]);

    await clock.advance(10_000);
    near.before = undefined;
    await clock.advance(1600);
    expect(await cache.get('a')).toBe('loaded');
    expect(cache.stats().tiers[0]).toMatchObject({ available: true, promotions: 1 });
  });

  it('leave a refusing tier alone after three failures', async () => {
    const { near, cache } = start();
    near.before = refuse;
    for (let i = 0; i < 10; i++) await cache.get('k');
    expect(near.calls).toHaveLength(3);
    expect(await cache.ping()).toMatchObject([{ ok: false, error: coded('TIER_DOWN') }, { ok: true }]);
  });

  it.each([() => [], () => ['text'], () => null])(
    'survive a storage that answers nonsense',
    async (answer) => {
      const cache = open({ storage: { ...threeMethods(), getMany: answer } });
      expect([await cache.getOrLoad('k', () => 1), cache.errors]).toEqual([
        1,
        [coded('TIER_FAILED', /Uint8Array/)],
      ]);
    },
  );

  it('reject instead under failOpen: false, and free their leases', async () => {
    const { deep, cache, other } = start({ failOpen: false });
    deep.before = refuse;
    const loader = vi.fn();
    for (const run of [() => cache.get('k'), () => cache.has('k'), () => cache.getOrLoad('k', loader)]) {
      expect((await failure(run)).tiers).toEqual(['deep']);
    }
    expect([loader.mock.calls, (await other.inspect('k'))[0].state]).toEqual([[], 'absent']);
  });

  it('still share loads, but never one that began before the call', async () => {
    const { near, deep, cache } = start();
    near.before = deep.before = refuse;
    const [first, second] = [gatedLoader('first'), gatedLoader('second')];
    const early = Array.from({ length: 20 }, () => cache.getOrLoad('k', first));
    await first.entered;
    const late = [];
    for (let i = 0; i < 20; i++) {
      late.push(cache.getOrLoad('k', second));
      await settle();
    }
    first.release();
    second.release();
    expect([new Set(await Promise.all(early)), new Set(await Promise.all(late))]).toEqual([
      new Set(['first']),
      new Set(['second']),
    ]);
    expect([first.calls, second.calls]).toEqual([1, 1]);
  });
});

it('shares a nested load during an outage', async () => {
  const { near, deep, cache } = start();
  near.before = deep.before = refuse;
  const inner = gatedLoader('inner');
  const calls = [];
  for (let i = 0; i < 20; i++) {
    calls.push(cache.getOrLoad(`outer${i}`, () => cache.getOrLoad('inner', inner)));
    await settle();
  }
  inner.release();
  await Promise.all(calls);
  expect(inner.calls).toBe(2);
});

describe('a delete that misses a tier', () => {
  it('rejects, hides the names here, and lands later in that tier and those above', async () => {
    const { clock, deep, cache, other } = start();
    const read = async (from) => [
      await from.get('k'),
      await from.namespace('n').get('k'),
      await from.get('tagged'),
    ];
    await Promise.all([
      cache.set('k', 1),
      cache.namespace('n').set('k', 1),
      cache.set('tagged', 1, { tags: ['n'] }),
      cache.set('kept', 1),
    ]);
    deep.before = (method) => method === 'deleteMany' && refuse();
    const error = await failure(() => cache.delete('k', 'n'));
    expect([error, error.tiers]).toEqual([coded('INVALIDATION_FAILED', /deep/), ['deep']]);
    expect((await other.inspect('k')).map(({ state }) => state)).toEqual(['absent', 'hit']);
    expect(await read(other)).toEqual([1, 1, 1]);
    expect([...(await read(cache)), await cache.get('kept')]).toEqual([undefined, undefined, undefined, 1]);

    deep.before = undefined;
    await clock.advance(100);
    expect([await read(other), cache.stats().pendingInvalidations]).toEqual([Array(3).fill(undefined), 0]);
    await cache.getOrLoad('k', () => 2);
    expect(await cache.get('k')).toBe(2);
  });

  it('follows from a set that could not replace the older value', async () => {
    const { clock, near, cache, other } = start();
    await cache.set('k', 'old');
    near.before = refuse;
    expect(await failure(() => cache.set('k', 'new'))).toEqual(coded('WRITE_FAILED', /near/));
    near.before = undefined;
    expect(await cache.get('k')).toBe('new');
    await clock.advance(100);
    expect(await other.get('k')).toBe('new');
  });

  it.each([true, false])('fails safe when too many wait (the tier lists: %s)', async (lists) => {
    const { clock, deep, cache, other } = start();
    if (!lists) deep.list = undefined;
    await cache.set('last', 'old');
    deep.before = refuse;
    await failure(() => cache.delete([...Array.from({ length: 20_000 }, (_, i) => `k${i}`), 'last']));
    expect(cache.stats().pendingInvalidations).toBeLessThan(10_010);
    expect(cache.errors).toEqual([coded('INVALIDATION_LOST')]);
    deep.before = undefined;
    await clock.advance(2000);
    expect([await cache.get('last'), await other.get('last')]).toEqual([
      undefined,
      lists ? undefined : 'old',
    ]);
    await other.increment('count');
    expect(await cache.increment('count').catch(({ code }) => code)).toBe(lists ? 2 : 'WRITE_FAILED');
    await cache.getOrLoad('last', () => 'new');
    expect(await cache.get('last')).toBe('new');
  });

  it('is reported by close if it never lands', async () => {
    const { deep, cache } = start();
    deep.before = refuse;
    await failure(() => cache.invalidate('users'));
    await cache.close();
    expect(cache.errors).toEqual([coded('INVALIDATION_LOST', /deep.*tidemark:n\|users/)]);
  });
});

it.each([1, 2])('a set whose swap %i lands after its deadline does not outlive a delete', async (late) => {
  const { clock, deep, cache, other } = start();
  const arrival = gate();
  let swaps = 0;
  deep.before = (method) => method === 'swapMany' && ++swaps === late && arrival.opened;
  const setting = watch(cache.set('k', 'old'));
  await clock.advance(600);
  expect(setting.error).toEqual(coded('WRITE_FAILED'));
  await clock.advance(2000);
  await other.delete('k');
  arrival.open();
  await settle();
  expect(await other.get('k')).toBeUndefined();
});

it('without compare-and-set, a delete waits for a write that is under way', async () => {
  const inner = server();
  const cache = open({ storage: threeMethods(inner) });
  const arrival = gate();
  const loading = cache.getOrLoad('k', () => {
    inner.before = (method) => method === 'setMany' && arrival.opened;
    return 'old';
  });
  await settle();
  const deleting = watch(cache.delete('k'));
  await settle();
  expect(deleting.state).toBe('pending');
  arrival.open();
  await loading;
  await settle();
  expect([deleting.state, await cache.get('k')]).toEqual(['resolved', undefined]);
});

it('warns once a minute by default, and outlives an onError that throws', async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const storage = { ...memory(), getMany: refuse };
  for (const onError of [undefined, refuse]) {
    const cache = createCache({ storage, onError });
    await cache.get('a');
    await cache.get('b');
    await cache.close();
  }
  expect(warn.mock.calls.map(([, { code }]) => code)).toEqual(['TIER_FAILED', 'CALLBACK_FAILED']);
  warn.mockRestore();
});
