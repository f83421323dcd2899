import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { chain, memory, withBypass } from 'tidemark';
import { describe, expect, it, vi } from 'vitest';
import {
  coded,
  failure,
  fleet,
  gate,
  gatedLoader,
  hang,
  manualClock,
  open,
  server,
  settle,
  watch,
} from './support';

describe('a signal', () => {
  it("ends its caller's wait and nobody else's", async () => {
    const cache = open();
    const controller = new AbortController();
    const loader = gatedLoader('value');
    const first = cache.getOrLoad('k', loader, { signal: controller.signal });
    const second = cache.getOrLoad('k', loader);
    await loader.entered;
    controller.abort(new Error('gone'));
    await expect(first).rejects.toThrow('gone');
    await expect(cache.getOrLoad('k', loader, { signal: controller.signal })).rejects.toThrow('gone');
    loader.release();
    expect([await second, await cache.get('k'), loader.calls]).toEqual(['value', 'value', 1]);
  });

  it('keeps no listener once the calls are over', async () => {
    const cache = open();
    const { signal } = new AbortController();
    await Promise.all(Array.from({ length: 50 }, (_, i) => cache.getOrLoad(`k${i}`, () => i, { signal })));
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });
});

describe('nested loads', () => {
  it('fail clearly when a loader asks for its own key', async () => {
    const cache = open();
    const again = async () => {
      await settle();
      return cache.namespace('n').getOrLoad('k', () => 1);
    };
    const outer = (loader) => cache.namespace('n').getOrLoad('k', loader);
    for (const run of [
      () => outer(again),
      () => outer(() => cache.getOrLoad('between', again)),
      () => withBypass('read', () => outer(again)),
    ]) {
      expect(await failure(run)).toEqual(coded('RECURSIVE_LOAD'));
    }
    expect(await outer(() => cache.getOrLoad('k', () => 'another entry'))).toBe('another entry');
  });

  it.each(['one process', 'two processes'])(
    'settle when %s nest X and Y in opposite orders',
    async (where) => {
      const clock = manualClock();
      const shared = server();
      const spawn = fleet(() => shared, { clock });
      const a = spawn();
      const b = where === 'one process' ? a : spawn();
      const both = gate();
      const nest = (cache, outer, inner) =>
        cache.getOrLoad(outer, () => both.opened.then(() => cache.getOrLoad(inner, () => inner)));
      const result = watch(Promise.all([nest(a, 'X', 'Y'), nest(b, 'Y', 'X')]));
      await settle();
      both.open();
      await clock.advance(5000);
      expect(result.state).toBe('resolved');
    },
  );
});

it("runs a loader in its caller's async context", async () => {
  const cache = open();
  const context = new AsyncLocalStorage();
  const calls = ['a', 'b'].map((name) =>
    context.run(name, () => cache.getOrLoad(name, () => context.getStore())),
  );
  expect(await Promise.all(calls)).toEqual(['a', 'b']);
});

it("aborts a load in its caller's async context, wherever the signal was first read", async () => {
  const clock = manualClock();
  const context = new AsyncLocalStorage();
  const cache = open({ clock, loadTimeout: '2s' });
  const seen = [];
  const loader = (load) => {
    context.run('a queue', () => load.signal.addEventListener('abort', () => seen.push(context.getStore())));
    return hang();
  };
  for (const name of ['a', 'b']) context.run(name, () => watch(cache.getOrLoad(name, loader)));
  await clock.advance(2500);
  expect(seen).toEqual(['a', 'b']);
});

describe('leases', () => {
  function twoProcesses(options) {
    const clock = manualClock();
    const shared = server();
    const link = server('link', shared);
    const holder = open({ clock, storage: link, ...options });
    // Ten minutes ahead, so that nothing can rest on comparing clocks.
    const waiter = open({ clock: { ...clock, now: () => clock.time + 600_000 }, storage: shared });
    return { clock, shared, link, holder, waiter };
  }

  it('stay with a slow, live loader, while the waiter backs off', async () => {
    const { clock, shared, holder, waiter } = twoProcesses();
    const slow = gatedLoader('slow');
    void holder.getOrLoad('k', slow);
    await slow.entered;
    const waiting = Promise.all(Array.from({ length: 50 }, () => waiter.getOrLoad('k', () => 'second load')));
    await clock.advance(20_000);
    expect(shared.calls.filter((call) => call.method === 'getMany').length).toBeLessThan(150);
    slow.release();
    await clock.advance(300);
    expect(new Set(await waiting)).toEqual(new Set(['slow']));
  });

  it('are taken over within seconds from a process that died', async () => {
    const { clock, link, holder, waiter } = twoProcesses();
    watch(holder.getOrLoad('k', hang));
    await settle();
    link.before = hang;
    const waiting = watch(waiter.getOrLoad('k', () => 'taken over'));
    await clock.advance(3500);
    expect(waiting.value).toBe('taken over');
  });

  it('are taken over while another key of the batch is still loading', async () => {
    const { clock, link, holder, waiter } = twoProcesses();
    watch(holder.getOrLoad('held', hang));
    await settle();
    link.before = hang;
    const loader = vi.fn(hang);
    watch(waiter.getOrLoadMany(['held', 'free'], loader));
    await clock.advance(3500);
    expect(loader.mock.calls.map(([keys]) => keys)).toEqual([['free'], ['held']]);
  });

  it('are freed when the load times out, which aborts the loader', async () => {
    const { clock, holder, waiter } = twoProcesses({ loadTimeout: '2s' });
    const loader = vi.fn(hang);
    const loading = watch(holder.getOrLoad('k', loader));
    await clock.advance(1999);
    const [[{ signal }]] = loader.mock.calls;
    expect(signal.aborted).toBe(false);
    await clock.advance(1);
    expect([loading.error, signal.reason]).toEqual([coded('LOAD_TIMEOUT'), coded('LOAD_TIMEOUT')]);
    expect(await waiter.getOrLoad('k', () => 'at once')).toBe('at once');
  });

  it('are freed by close, while the caller still gets its value', async () => {
    const { holder, waiter, clock } = twoProcesses();
    const slow = gatedLoader('late');
    const loading = holder.getOrLoad('k', slow);
    await slow.entered;
    await holder.close();
    expect(await waiter.getOrLoad('k', () => 'at once')).toBe('at once');
    await waiter.close();
    slow.release();
    expect([await loading, clock.timers.size]).toEqual(['late', 0]);
  });

  it('are renewed for a load that follows a deleted one of the same key', async () => {
    const { clock, holder, waiter } = twoProcesses();
    watch(holder.getOrLoad('k', hang));
    await settle();
    await holder.delete('k');
    watch(holder.getOrLoad('k', hang));
    await settle();
    const waiting = watch(waiter.getOrLoad('k', () => 'second load'));
    await clock.advance(10_000);
    expect(waiting.state).toBe('pending');
  });
});

it.each([1, 2, 3, 4, 5, 6, 7, 8])(
  'settles every call when close comes during storage call %i',
  async (held) => {
    const clock = manualClock();
    const tiers = [server('near'), server('deep')];
    const cache = open({ clock, storage: chain(...tiers), loadTimeout: '2s' });
    let calls = 0;
    for (const tier of tiers) tier.before = () => ++calls === held && hang();
    const group = cache.namespace('n');
    const reads = [group.get('a'), group.getOrLoad('b', () => 1), group.getOrLoad('c', hang)].map(watch);
    await settle();
    watch(cache.close());
    await clock.advance(3000);
    expect(reads).toMatchObject([{ state: 'resolved' }, { value: 1 }, { error: coded('LOAD_TIMEOUT') }]);
  },
);

it('never joins a read that was sent before the call', async () => {
  const storage = server();
  const cache = open({ storage });
  await cache.set('k', 'old');
  const answer = gate();
  storage.after = () => answer.opened;
  const early = cache.get('k');
  await settle();
  await open({ storage: storage.inner }).delete('k');
  const late = cache.get('k');
  answer.open();
  expect([await early, await late]).toEqual(['old', undefined]);
});

it('keeps no record or timer of 10,000 finished loads', async () => {
  const clock = manualClock();
  const cache = open({ clock, storage: memory({ maxEntries: 10 }) });
  const results = [];
  await Promise.all(
    Array.from({ length: 10_000 }, (_, i) => {
      const result = { i };
      results.push(new WeakRef(result));
      return cache.namespace('n').getOrLoad(`k${i}`, () => result);
    }),
  );
  await clock.advance(1000);
  expect(clock.timers.size).toBe(0);
  // On Node 24 one result can outlive the first collection. The cache's clock stands still meanwhile.
  await expect.poll(() => globalThis.gc() ?? results.filter((ref) => ref.deref()).length).toBe(0);
});

it('takes 100,000 keys in chunks', async () => {
  const storage = server();
  const cache = open({ storage });
  const keys = Array.from({ length: 100_000 }, (_, i) => `k${i}`);
  const loader = vi.fn((missing) => new Map(missing.map((key) => [key, key])));
  await cache.setMany(keys.slice(50_000).map((key) => ({ key, value: key })));
  expect((await cache.getOrLoadMany(keys, loader)).join()).toBe(keys.join());
  expect(loader.mock.calls.map(([missing]) => missing.length)).toEqual([50_000]);
  expect(Math.max(...storage.calls.map((call) => call.keys.length))).toBeLessThanOrEqual(2000);
});
