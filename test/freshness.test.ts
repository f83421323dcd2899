import { chain, memory } from 'tidemark';
import { describe, expect, it, vi } from 'vitest';
import { coded, failure, gatedLoader, hang, manualClock, open, server, settle, watch } from './support';

const MINUTE = 60_000;
function start(options) {
  const clock = manualClock();
  return { clock, cache: open({ clock, ttl: '1m', ...options }) };
}
const broken = () => {
  throw new Error('origin down');
};

describe('staleWhileRevalidate', () => {
  it('serves an expired entry within its window only, and only to loaders', async () => {
    const { clock, cache } = start({ staleWhileRevalidate: '1m' });
    await cache.setMany([...'abc'].map((key) => ({ key, value: 'old' })));
    clock.time += 2 * MINUTE - 1;
    expect([await cache.get('a'), await cache.getOrLoad('a', () => 'new')]).toEqual([undefined, 'old']);
    expect(await cache.getOrLoad('b', () => 'new', { staleWhileRevalidate: false })).toBe('new');
    await settle();
    clock.time += 1;
    expect([await cache.get('a'), await cache.getOrLoad('c', () => 'new')]).toEqual(['new', 'new']);
    expect(cache.stats()).toMatchObject({ staleHits: 1, refreshes: 1 });
  });

  it('fences a refresh like any load', async () => {
    const { clock, cache } = start({ staleWhileRevalidate: '1h' });
    await cache.set('k', 'v1');
    clock.time += MINUTE;
    const refresh = gatedLoader('v2');
    await cache.getOrLoad('k', refresh);
    await refresh.entered;
    await cache.delete('k');
    refresh.release();
    await settle();
    expect(await cache.getOrLoad('k', () => 'v3')).toBe('v3');
  });

  it('runs one refresh for processes with a memory tier each', async () => {
    const clock = manualClock();
    const shared = server();
    const [a, b] = [1, 2].map(() =>
      open({ clock, storage: chain(memory(), shared), ttl: '1s', staleWhileRevalidate: '1h' }),
    );
    await a.set('k', 'v1');
    clock.time += 1000;
    const loader = gatedLoader('v2');
    expect(await Promise.all([a.getOrLoad('k', loader), b.getOrLoad('k', loader)])).toEqual(['v1', 'v1']);
    await settle();
    loader.release();
    await settle();
    expect([await a.get('k'), await b.get('k'), loader.calls]).toEqual(['v2', 'v2', 1]);
  });

  it('frees the lease and reports when a refresh throws at once', async () => {
    const { clock, cache } = start({ staleWhileRevalidate: '1h' });
    await cache.set('k', 'old');
    clock.time += MINUTE;
    expect(await cache.getOrLoad('k', broken)).toBe('old');
    await settle();
    expect(await cache.inspect('k')).toMatchObject([{ state: 'expired', loading: false }]);
    expect(cache.errors).toEqual([coded('LOAD_FAILED', /origin down/)]);
  });

  it('drops and counts refreshes while the pool is full, until one times out', async () => {
    const { clock, cache } = start({ staleWhileRevalidate: '1h', maxRefreshes: 2, loadTimeout: '1s' });
    await cache.setMany([...'abc'].map((key) => ({ key, value: 'old' })));
    clock.time += MINUTE;
    for (const key of 'abc') await cache.getOrLoad(key, hang);
    expect(cache.stats()).toMatchObject({ refreshes: 2, droppedRefreshes: 1 });
    await clock.advance(1000);
    await cache.getOrLoad('c', () => 'new');
    await settle();
    expect(await cache.get('c')).toBe('new');
  });

  it('lets close drain refreshes, up to a deadline', async () => {
    const storage = server();
    const { clock, cache } = start({ storage, staleWhileRevalidate: '1h' });
    await cache.setMany([...'ab'].map((key) => ({ key, value: 'old' })));
    clock.time += MINUTE;
    const [quick, stuck] = [gatedLoader('new'), vi.fn(hang)];
    const waitUntil = vi.fn();
    await Promise.all([cache.getOrLoad('a', quick), cache.getOrLoad('b', stuck, { waitUntil })]);
    const closing = watch(cache.close());
    await clock.advance(4000);
    expect(closing.state).toBe('pending');
    quick.release();
    await clock.advance(1000);
    await waitUntil.mock.calls[0][0];
    expect([closing.state, stuck.mock.calls[0][0].signal.aborted, clock.timers.size]).toEqual([
      'resolved',
      true,
      0,
    ]);
    expect(await open({ clock, storage }).get('a')).toBe('new');
  });
});

describe('staleIfError', () => {
  it('covers a failed load within its window', async () => {
    const { clock, cache } = start({ staleIfError: '1m' });
    await cache.set('k', 'old');
    clock.time += MINUTE;
    expect([await cache.getOrLoad('k', broken), cache.errors]).toEqual(['old', [coded('LOAD_FAILED')]]);
    await expect(cache.getOrLoadMany(['k', 'never cached'], broken)).rejects.toThrow('origin down');
    clock.time += MINUTE;
    await expect(cache.getOrLoad('k', broken)).rejects.toThrow('origin down');
  });

  it('does not serve what was invalidated during the load', async () => {
    const { clock, cache } = start({ staleIfError: '1h' });
    await cache.set('k', 'old', { tags: ['t'] });
    clock.time += MINUTE;
    const loader = gatedLoader(new Error('origin down'));
    const loading = cache.getOrLoad('k', loader);
    await loader.entered;
    await cache.invalidate('t');
    loader.release();
    await expect(loading).rejects.toThrow('origin down');
  });
});

it('remembers what does not exist for negativeTtl only', async () => {
  const { clock, cache } = start();
  const nothing = vi.fn(() => new Map());
  const ask = (options) => cache.namespace('n').getOrLoadMany(['k'], nothing, options);
  await ask();
  await ask({ negativeTtl: '10s' });
  expect([await ask(), await cache.namespace('n').has('k'), nothing.mock.calls.length]).toEqual([
    [undefined],
    false,
    2,
  ]);
  expect(cache.stats().negativeHits).toBe(1);
  await cache.invalidate('n');
  await ask({ negativeTtl: '10s' });
  clock.time += 10_000;
  await ask();
  expect(nothing).toHaveBeenCalledTimes(4);
});

it('spreads TTLs downward by jitter', async () => {
  const { cache } = start({ jitter: 0.5 });
  const keys = Array.from({ length: 100 }, (_, i) => `k${i}`);
  await cache.setMany(keys.map((key) => ({ key, value: 1 })));
  const ttls = await Promise.all(keys.map((key) => cache.ttl(key)));
  expect([Math.min(...ttls) >= 30_000, Math.max(...ttls) <= MINUTE, new Set(ttls).size > 50]).toEqual([
    true,
    true,
    true,
  ]);
});

describe("the loader's context", () => {
  it('sets a TTL or declines caching, key by key', async () => {
    const { cache } = start();
    const values = await cache.getOrLoadMany([...'abc'], (keys, context) => {
      context.for('a').setTtl('5s');
      context.for('b').skipCache();
      return new Map(keys.map((key) => [key, key]));
    });
    expect([values, await Promise.all([...'abc'].map((key) => cache.ttl(key)))]).toEqual([
      [...'abc'],
      [5000, undefined, MINUTE],
    ]);
  });

  it('renews by ETag until maxTtl, and never after an invalidation', async () => {
    const { clock, cache } = start({ maxTtl: '150s' });
    const seen = [];
    const ask = () =>
      cache.namespace('n').getOrLoad('k', ({ etag, setEtag, notModified }) => {
        seen.push(etag);
        if (etag) return notModified();
        setEtag('"1"');
        return `body ${seen.length}`;
      });
    const bodies = [await ask()];
    for (const step of [MINUTE, MINUTE, 30_000]) {
      clock.time += step;
      bodies.push(await ask());
    }
    await cache.invalidate('n');
    bodies.push(await ask());
    expect(bodies).toEqual(['body 1', 'body 1', 'body 1', 'body 4', 'body 5']);
    expect(seen).toEqual([undefined, '"1"', '"1"', undefined, undefined]);
  });

  it('offers no ETag that was invalidated while the caller waited', async () => {
    const storage = server();
    const { clock, cache } = start({ storage });
    await cache.namespace('n').getOrLoad('k', (context) => context.setEtag('"1"') ?? 'old');
    clock.time += MINUTE;
    watch(cache.namespace('n').getOrLoad('k', hang));
    await settle();
    const waiting = open({ clock, storage })
      .namespace('n')
      .getOrLoad('k', ({ etag, notModified }) => (etag ? notModified() : 'new'));
    await settle();
    await cache.invalidate('n');
    await clock.advance(300);
    expect(await waiting).toBe('new');
  });

  it('gives each caller a result that is not to be cached and could not be', async () => {
    const { cache } = start();
    const loader = (context) => context.skipCache() ?? new WeakMap();
    const [a, b] = await Promise.all([cache.getOrLoad('k', loader), cache.getOrLoad('k', loader)]);
    expect([a instanceof WeakMap, b instanceof WeakMap, a === b]).toEqual([true, true, false]);
  });

  it('refuses notModified with nothing to renew', async () => {
    expect(await failure(() => open().getOrLoad('k', (context) => context.notModified()))).toEqual(
      coded('INVALID_ARGUMENT'),
    );
  });
});

it('inspect says why each entry is or is not a hit', async () => {
  const { clock, cache } = start({ staleIfError: '1h' });
  const group = cache.namespace('a', 'b');
  await group.set('dropped', 1);
  await cache.invalidate('b');
  await group.setMany([
    { key: 'hit', value: 1 },
    { key: 'old', value: 1, ttl: '1s' },
  ]);
  await group.getOrLoad('nothing', () => undefined, { negativeTtl: '1m' });
  watch(group.getOrLoad('slow', hang));
  await clock.advance(1500);
  const found = await Promise.all(
    ['hit', 'old', 'dropped', 'slow', 'nothing', 'none'].map((key) => group.inspect(key)),
  );
  expect(found.flat()).toMatchObject([
    { tier: 'memory', state: 'hit', age: 1500, ttl: 58_500, size: 115 },
    { state: 'expired', ttl: 0 },
    { state: 'invalidated', namespace: 'b' },
    { state: 'loading', loading: true },
    { state: 'negative' },
    { state: 'absent' },
  ]);
});

it('counts in stats', async () => {
  const cache = open();
  await cache.getOrLoad('a', () => 1);
  await cache.getMany(['a', 'a', 'b']);
  await failure(() => cache.getOrLoad('c', broken));
  await cache.delete('x', 'y');
  expect(cache.stats()).toMatchObject({
    hits: 2,
    misses: 3,
    loads: 2,
    loadErrors: 1,
    invalidations: 2,
    entries: 1,
    tierErrors: 0,
  });
  expect(cache.stats().bytes).toBeGreaterThan(100);
});
