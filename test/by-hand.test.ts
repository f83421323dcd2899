import { describe, expect, it } from 'vitest';
import { failure, manualClock, open, settle, watch } from './support';

describe('keyLock', () => {
  it('lets the first miss return, and gives the rest its value', async () => {
    const cache = open({ keyLock: true, clock: manualClock() });
    const gets = Array.from({ length: 5 }, () => watch(cache.namespace('n').get('k')));
    await settle();
    expect(gets.map(({ state }) => state)).toEqual(['resolved', ...Array(4).fill('pending')]);
    await cache.namespace('n').set('k', 1);
    await settle();
    expect(gets.map(({ value }) => value)).toEqual([undefined, 1, 1, 1, 1]);
  });

  it('costs each waiter one timeout at most when nobody sets', async () => {
    const clock = manualClock();
    const cache = open({ keyLock: { timeout: '1s' }, clock });
    const all = watch(Promise.all(Array.from({ length: 5 }, () => cache.get('k'))));
    await clock.advance(999);
    expect(all.state).toBe('pending');
    await clock.advance(1);
    expect(all.value).toEqual(Array(5).fill(undefined));
  });

  it('does not deadlock overlapping batches', async () => {
    const cache = open({ keyLock: { timeout: Infinity } });
    const loaded = [];
    async function byHand(keys) {
      const values = await cache.getMany(keys);
      const missing = keys.filter((_, i) => values[i] === undefined);
      loaded.push(...missing);
      await cache.setMany(missing.map((key) => ({ key, value: key })));
    }
    await Promise.all(['abc', 'cba', 'dcb', 'ad'].map((keys) => byHand([...keys])));
    expect(loaded.sort()).toEqual([...'abcd']);
  });

  it('passes the lock on when a set is refused', async () => {
    const cache = open({ keyLock: { timeout: Infinity } });
    await cache.get('k');
    const next = cache.get('k');
    await failure(() => cache.set('k', () => {}));
    expect(await next).toBeUndefined();
  });

  it('fences callers who share a handle', async () => {
    const cache = open({ keyLock: { timeout: Infinity } });
    const users = cache.namespace('users');
    await users.get('k');
    await cache.invalidate('users');
    const second = users.get('k');
    await users.set('k', 'old');
    expect(await second).toBeUndefined();
    await users.set('k', 'new');
    expect(await users.get('k')).toBe('new');
  });
});

it('still fences a miss that the handle had to forget', async () => {
  const clock = manualClock();
  const cache = open({ clock });
  const users = cache.namespace('users');
  await users.getMany(Array.from({ length: 35_000 }, (_, i) => `k${i}`));
  await cache.invalidate('users');
  await users.set('k0', 'old');
  expect(await cache.namespace('users').get('k0')).toBeUndefined();
  clock.time += 61_000;
  await users.set('k1', 'new');
  expect(await users.get('k1')).toBe('new');
});
