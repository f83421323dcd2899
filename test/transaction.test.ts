import { inspect } from 'node:util';
import { withBypass } from 'tidemark';
import { expect, it } from 'vitest';
import { coded, failure, gate, open, refuse, server } from './support';

async function start() {
  const storage = server();
  const cache = open({ storage });
  await cache.setMany([...'abc'].map((key) => ({ key, value: 'old' })));
  storage.calls.length = 0;
  return { storage, cache, outside: open({ storage: storage.inner }) };
}

it('reads from the loader, stores nothing, and merges its deletes into one call at the end', async () => {
  const { storage, cache } = await start();
  const result = await cache.transaction(async () => {
    await cache.set('a', 'uncommitted');
    await cache.transaction(() =>
      Promise.all([cache.delete('a'), cache.invalidate('n', 'n'), cache.expire('b', 1)]),
    );
    const reads = [await cache.get('c'), await cache.has('c'), await cache.touch('c')];
    reads.push(await withBypass('read', () => cache.getOrLoad('c', () => 'uncommitted')));
    expect(storage.calls).toEqual([]);
    return reads;
  });
  expect(result).toEqual([undefined, false, false, 'uncommitted']);
  expect(storage.calls.map(({ method }) => method)).toEqual(['deleteMany']);
  expect(new Set(storage.calls[0].keys).size).toBe(5);
  expect(await cache.getMany([...'abc'])).toEqual([undefined, undefined, 'old']);
});

it('leaves concurrent callers and other caches alone', async () => {
  const { cache, outside } = await start();
  const commit = gate();
  const running = cache.transaction(async () => {
    await Promise.all([cache.delete('a'), outside.delete('b')]);
    await commit.opened;
  });
  await cache.delete('c');
  expect(await cache.getMany([...'abc'])).toEqual(['old', undefined, undefined]);
  commit.open();
  await running;
});

it('deletes when it rejects, and passes on its own error', async () => {
  const { storage, cache } = await start();
  const failing = (key) =>
    cache.transaction(() => cache.delete(key).then(() => Promise.reject(new Error('commit failed'))));
  await expect(failing('a')).rejects.toThrow('commit failed');
  expect(await cache.get('a')).toBeUndefined();
  storage.before = refuse;
  await expect(failing('b')).rejects.toThrow('commit failed');
  expect(cache.errors).toEqual([coded('INVALIDATION_FAILED')]);
});

it('says that it went through when only its deletes failed', async () => {
  const { storage, cache } = await start();
  storage.before = refuse;
  const error = await failure(() => cache.transaction(() => cache.delete('a').then(() => 'secret row')));
  expect([error, error.result, error.tiers]).toEqual([
    coded('COMMITTED_NOT_INVALIDATED', /went through/),
    'secret row',
    ['server'],
  ]);
  expect([inspect(error).includes('secret'), cache.stats().pendingInvalidations]).toEqual([false, 2]);
});

it('loses no work that outlives it', async () => {
  const { cache, outside } = await start();
  const later = gate();
  const stragglers = await cache.transaction(() => [
    later.opened.then(() => cache.delete('a')),
    cache.transaction(() => cache.delete('b').then(() => later.opened)),
  ]);
  expect(await outside.getMany([...'ab'])).toEqual(['old', 'old']);
  later.open();
  await Promise.all(stragglers);
  expect(await outside.getMany([...'ab'])).toEqual([undefined, undefined]);
});

it('refuses what cannot wait for the commit', async () => {
  const { cache } = await start();
  expect(await failure(() => cache.transaction(() => cache.increment('n')))).toEqual(
    coded('UNSUPPORTED', /outside/),
  );
});

it('is waited for by close', async () => {
  const { cache, outside } = await start();
  const commit = gate();
  const running = cache.transaction(() => commit.opened.then(() => cache.delete('a')));
  const closing = cache.close();
  await outside.get('a');
  commit.open();
  await Promise.all([running, closing]);
  expect(await outside.get('a')).toBeUndefined();
});
