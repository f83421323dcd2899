// A rolling deploy: each release runs beside today's code on the same servers. Only what a caller can see is
// asserted, since keys and round trips may differ between them.
import { randomBytes, randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { afterAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { startMemcached, startPostgres, startRedis } from '../../scripts/servers.mjs';
import { gatedLoader, steppedClock, tempFolder, watch } from '../../test/support';
import { loadRelease, RELEASES } from '../support/releases';

/** One build's exports, side by side. */
async function gather(...modules) {
  return Object.assign({}, ...(await Promise.all(modules)));
}

const today = await gather(
  import('tidemark'),
  import('tidemark/redis'),
  import('tidemark/memcached'),
  import('tidemark/file'),
  import('tidemark/postgres'),
  import('tidemark/streams'),
);
const releases = [];
for (const { version, commit } of RELEASES) {
  const load = await loadRelease(commit);
  const subpaths = ['', '/redis', '/memcached', '/file', '/postgres', '/streams'];
  releases.push([version, await gather(...subpaths.map((subpath) => load(`tidemark${subpath}`)))]);
}

const servers = await Promise.all([startRedis(), startMemcached(), startPostgres()]);
afterAll(() => Promise.all(servers.map((server) => server.stop())));
const [redisServer, memcachedServer, postgresServer] = servers;

const STORAGES = {
  redis: { connect: (build) => build.redis(redisServer.address), swaps: true, lists: true },
  memcached: { connect: (build) => build.memcached(memcachedServer.address), swaps: true, lists: false },
  files: { connect: (build, folder) => build.file(folder), swaps: false, lists: true },
  postgres: { connect: (build) => build.postgres(postgresServer.url), swaps: true, lists: true },
};

/** A cache of each build, under one prefix. Neither may report an error, such as an unreadable entry. */
function openFleet(builds, optionsFor) {
  const prefix = randomUUID();
  const errors = [];
  const onError = (error) => errors.push(error);
  const caches = builds.map((build) =>
    build.createCache({ prefix, timeout: '20s', onError, ...optionsFor(build) }),
  );
  onTestFinished(async () => {
    await Promise.all(caches.map((cache) => cache.close()));
    expect(errors).toEqual([]);
  });
  return caches;
}

class Money {
  constructor(readonly cents) {}
}
const classes = [
  { name: 'Money', class: Money, encode: (m) => m.cents, decode: (cents) => new Money(cents) },
];
const IN_JSON = {
  scalars: [null, true, false, 0, -7, 2 ** 40, 0.1, '', 'é語😀', '\ud800', '\ufeffmark'],
  row: { id: 1, name: 'Ada', score: 0.5, active: true, note: null, list: [1] },
  table: Array.from({ length: 300 }, (_, id) => ({ id, text: 'x'.repeat(id), more: { id } })),
  names: [JSON.parse('{"__proto__":1}'), { '\ud800': 1 }, { $tidemark: ['Money', 1] }],
  instance: new Money(5),
  large: 'text '.repeat(20_000),
};
const VALUES = {
  json: IN_JSON,
  msgpack: {
    ...IN_JSON,
    numbers: [-0, Number.NaN, -Infinity, 2n ** 70n, -1n],
    missing: { field: undefined },
    dates: [new Date(5), { at: new Date(-1) }],
    dated: { at: new Date(5) },
    bytes: [Buffer.from('ab'), Uint8Array.of(1, 2)],
    collections: new Map([[{ id: 1 }, new Set([1n, 'a'])]]),
    bare: Object.assign(Object.create(null), { a: 1 }),
  },
  raw: { short: Buffer.from('ab'), long: Buffer.alloc(5000, 'ab') },
};

/** Each kind of delete, and the keys of `ENTRIES` that it drops. Some need a storage that lists. */
const DELETES = {
  'a key': { drop: (cache) => cache.delete('plain'), gone: ['plain'] },
  'a key in a namespace': { drop: (cache) => cache.namespace('users').delete('user:1'), gone: ['user:1'] },
  'a namespace': { drop: (cache) => cache.invalidate('users'), gone: ['user:1', 'admin:1'] },
  'a tag': { drop: (cache) => cache.invalidate('tag'), gone: ['tagged'] },
  'a prefix': {
    lists: true,
    drop: (cache) => cache.namespace('users').deleteByPrefix('user:'),
    gone: ['user:1'],
  },
  "a namespace's keys": { lists: true, drop: (cache) => cache.namespace('posts').clear(), gone: ['post:1'] },
  everything: {
    lists: true,
    drop: (cache) => cache.clear(),
    gone: ['plain', 'tagged', 'user:1', 'admin:1', 'post:1'],
  },
};
const ENTRIES = [
  { key: 'plain' },
  { key: 'tagged', tags: ['tag'] },
  { key: 'user:1', namespace: 'users' },
  { key: 'admin:1', namespace: 'users' },
  { key: 'post:1', namespace: 'posts' },
];
const handleOf = (cache, { namespace }) => (namespace ? cache.namespace(namespace) : cache);

async function fill(cache) {
  for (const entry of ENTRIES)
    await handleOf(cache, entry).getOrLoad(entry.key, () => 'old', { tags: entry.tags });
}

/** The keys of `ENTRIES` that `cache` misses. */
async function missing(cache) {
  const values = await Promise.all(ENTRIES.map((entry) => handleOf(cache, entry).get(entry.key)));
  return ENTRIES.filter((_, i) => values[i] === undefined).map(({ key }) => key);
}

describe.each(releases)('release %s', (_, release) => {
  it("is another build than today's", () => {
    for (const name of [
      'createCache',
      'TidemarkError',
      'redis',
      'memcached',
      'file',
      'postgres',
      'streams',
    ]) {
      expect([typeof release[name], typeof today[name]]).toEqual(['function', 'function']);
      expect(release[name]).not.toBe(today[name]);
    }
  });

  // `a` is the first build, and `b` the second.
  describe.each([
    ['the release, then today', [release, today]],
    ['today, then the release', [today, release]],
  ])('%s', (_, builds) => {
    describe.each(Object.keys(STORAGES))('on %s', (name) => {
      const { connect, swaps, lists } = STORAGES[name];
      function open(options, optionsFor = () => ({})) {
        const folder = tempFolder();
        return openFleet(builds, (build) => ({
          storage: connect(build, folder),
          ...options,
          ...optionsFor(build),
        }));
      }

      it.each(Object.keys(VALUES))('reads values in %s, with and without gzip', async (codec) => {
        const items = Object.entries(VALUES[codec]).map(([key, value]) => ({ key, value }));
        const sizes = [];
        for (const compression of [false, true]) {
          const [a, b] = open({ compression }, (build) => ({ codec: build[codec]({ classes }) }));
          await a.setMany(items);
          expect(await b.getMany(items.map(({ key }) => key))).toStrictEqual(items.map(({ value }) => value));
          sizes.push((await b.inspect(codec === 'raw' ? 'long' : 'large'))[0].size);
        }
        expect(sizes[1]).toBeLessThan(sizes[0] / 10);
      });

      describe.each(['recyclable', 'key-based'])('under %s versioning', (versioning) => {
        it("takes today's hint for a miss, and drops an entry by its discovered tag", async () => {
          const caches = open({ versioning, negativeTtl: '1h', staleWhileRevalidate: Infinity });
          const [fresh, old] = [today, release].map((build) => caches[builds.indexOf(build)]);
          for (const scope of [(cache) => cache, (cache) => cache.namespace('n')]) {
            const load = (key) => scope(fresh).getOrLoad(key, ({ addTags }) => addTags('t') ?? 'tagged');
            for (const key of ['hint', 'entry', 'entry']) await load(key);
            const read = (key) => scope(old).getOrLoad(key, () => 'loaded');
            expect([await read('hint'), await read('entry')]).toEqual(['loaded', 'tagged']);
            await old.invalidate('t');
            expect(await scope(fresh).has('entry')).toBe(false);
          }
        });

        it('shares negative entries and the results of wrapped functions', async () => {
          const [a, b] = open({ versioning, negativeTtl: '1h' }).map((cache) => cache.namespace('x', 'y'));
          const loader = vi.fn(() => 'loaded');
          await a.getOrLoad('absent', () => undefined);
          expect(await b.getOrLoad('absent', loader)).toBeUndefined();
          for (const args of [[1n, { at: new Date(5), ids: new Set([1]) }], ['long'.repeat(100)]]) {
            await a.wrap(() => 'first', { name: 'find' })(...args);
            expect(await b.wrap(loader, { name: 'find' })(...args)).toBe('first');
          }
          expect(loader).not.toHaveBeenCalled();
        });

        it('renews an expired entry by its ETag', async () => {
          const clock = steppedClock(Date.now());
          const options = { versioning, clock, ttl: '1m', staleIfError: '1h' };
          const [a, b] = open(options).map((cache) => cache.namespace('n'));
          await a.getOrLoad('k', ({ setEtag }) => {
            setEtag('"v1"');
            return 'body';
          });
          clock.time += 61_000;
          expect(await a.get('k')).toBeUndefined();
          const renew = ({ etag, notModified }) => (etag === '"v1"' ? notModified() : 'reloaded');
          expect([await b.getOrLoad('k', renew), await a.get('k')]).toEqual(['body', 'body']);
        });

        const deletes = Object.keys(DELETES).filter((what) => lists || !DELETES[what].lists);
        it('honours each kind of delete', async () => {
          const [a, b] = open({ versioning });
          for (const what of deletes) {
            await fill(a);
            expect([await missing(a), await missing(b)], what).toEqual([[], []]);
            await DELETES[what].drop(b);
            expect(await missing(a), what).toEqual(DELETES[what].gone);
          }
        });

        it('fences a running load by an invalidation', async () => {
          const [a, b] = open({ versioning });
          const loader = gatedLoader('old');
          const loading = a.namespace('n').getOrLoad('k', loader);
          await loader.entered;
          await b.invalidate('n');
          loader.release();
          await loading;
          for (const cache of [a, b]) expect(await cache.namespace('n').get('k')).toBeUndefined();
        });

        it('honours invalidations of a short-lived namespace that both write', async () => {
          const caches = open({ versioning, namespaceTtl: '20s' });
          const [a, b] = caches.map((cache) => cache.namespace('n'));
          for (const [round, invalidator] of caches.entries()) {
            // New keys, since a set that answers a miss from before an invalidation is dropped.
            const keys = [1, 2, 3, 4, 5, 6].map((i) => `${round}:${i}`);
            await a.set(keys[0], 1, { ttl: '15s' });
            await b.getOrLoad(keys[1], () => 2, { ttl: '1h' });
            await a.set(keys[2], 3, { ttl: '24h' });
            await b.set(keys[3], 4, { ttl: '15s' });
            for (const reader of [a, b]) expect(await reader.getMany(keys.slice(0, 4))).toEqual([1, 2, 3, 4]);
            await invalidator.invalidate('n');
            // A write that outlives the namespace's key must not bring the old version back.
            await a.set(keys[4], 5, { ttl: '48h' });
            await b.set(keys[5], 6, { ttl: '72h' });
            for (const reader of [a, b])
              expect(await reader.getMany(keys)).toEqual([undefined, undefined, undefined, undefined, 5, 6]);
            await invalidator.invalidate('n');
          }
        });

        if (!swaps) return;

        it("waits for the other's load, and gets its value", async () => {
          // A waiter sleeps between its looks, and nothing else here sets a timer this short.
          const waits = [];
          const after = (ms, callback) => {
            waits.push(ms);
            const timer = setTimeout(callback, ms);
            return () => clearTimeout(timer);
          };
          const [a, b] = open({ versioning }, (build) =>
            build === builds[1] ? { clock: { now: Date.now, after } } : {},
          ).map((cache) => cache.namespace('n'));
          const [first, second] = [gatedLoader('first'), vi.fn(() => 'second')];
          const loading = a.getOrLoad('k', first);
          await first.entered;
          const waiting = b.getOrLoad('k', second);
          const seen = watch(waiting);
          const hasSlept = () => waits.filter((ms) => ms < 500).length >= 2;
          await expect.poll(() => hasSlept() || seen.state !== 'pending').toBe(true);
          first.release();
          expect([await loading, await waiting, second.mock.calls]).toEqual(['first', 'first', []]);
        });

        it.each([
          ['delete', (handle) => handle.delete('k'), undefined],
          ['set', (handle) => handle.set('k', 'new'), 'new'],
        ])('fences a running load by a %s', async (_, change, expected) => {
          const [a, b] = open({ versioning }).map((cache) => cache.namespace('n'));
          const loader = gatedLoader('old');
          const loading = a.getOrLoad('k', loader);
          await loader.entered;
          await change(b);
          loader.release();
          await loading;
          expect([await a.get('k'), await b.get('k')]).toEqual([expected, expected]);
        });

        it.each([
          ['earlier', [0, 1]],
          ['later', [1, 0]],
        ])(
          'never serves the old entry once one of two bypasses has resolved, the %s first',
          async (_, order) => {
            const handles = open({ versioning }).map((cache) => cache.namespace('n'));
            await handles[0].set('k', 'old');
            const loaders = [gatedLoader('earlier'), gatedLoader('later')];
            const running = [];
            for (const [i, build] of builds.entries()) {
              running.push(build.withBypass('read', () => handles[i].getOrLoad('k', loaders[i])));
              await loaders[i].entered;
            }
            for (const i of order) {
              loaders[i].release();
              await running[i];
              for (const handle of handles) expect(await handle.get('k')).not.toBe('old');
            }
            for (const handle of handles) expect([undefined, 'later']).toContain(await handle.get('k'));
          },
        );

        it('counts exactly, and lets one setIfAbsent win, when both try at once', async () => {
          const handles = open({ versioning }).map((cache) => cache.namespace('n'));
          const counts = Array.from({ length: 30 }, (_, i) => i + 1);
          const sums = await Promise.all(counts.map((i) => handles[i % 2].increment('count')));
          expect(sums.sort((x, y) => x - y)).toEqual(counts);
          for (const key of 'abcde') {
            const won = await Promise.all(handles.map((handle, i) => handle.setIfAbsent(key, i)));
            expect(won.toSorted()).toEqual([false, true]);
            for (const handle of handles) expect(await handle.get(key)).toBe(won.indexOf(true));
          }
        });
      });
    });

    it('reads and invalidates a streamed entry on files', async () => {
      const [entries, bodies] = [tempFolder(), tempFolder()];
      const caches = openFleet(builds, (build) => ({ storage: build.file(entries) }));
      const [a, b] = builds.map((build, i) =>
        build.streams(caches[i], { hot: build.file(bodies) }).namespace('n'),
      );
      const [old, fresh] = [randomBytes(300_000), randomBytes(1000)];
      async function read(handle, bytes, meta) {
        const result = await handle.getOrLoad('k', () => ({ body: Readable.from([bytes]), meta }));
        return [(await buffer(result.body)).equals(old), result.meta];
      }
      await read(a, old, { at: new Date(1) });
      await expect.poll(() => caches[1].namespace('n').has('k')).toBe(true);
      expect(await read(b, fresh, 'fresh')).toEqual([true, { at: new Date(1) }]);
      await caches[1].invalidate('n');
      expect(await read(a, fresh, 'fresh')).toEqual([false, 'fresh']);
    });

    describe.each(['recyclable', 'key-based'])('with memory in front, under %s versioning', (versioning) => {
      /** `a` has every entry in memory, and for longer than the test: only a message can drop one. */
      async function openFilled(strict) {
        const { address } = redisServer;
        const [a, b] = openFleet(builds, (build) => ({
          versioning,
          storage: build.chain({ storage: build.memory(), ttl: '1h' }, build.redis(address)),
          // A missed heartbeat would empty the memory too.
          bus: build.redisBus(address, { heartbeat: '1m', ...(build === today && { strict }) }),
        }));
        for (const cache of [a, b]) await expect.poll(() => cache.stats().tiers[0].available).toBe(true);
        await fill(a);
        for (const entry of ENTRIES)
          expect((await handleOf(a, entry).inspect(entry.key))[0].state).toBe('hit');
        return [a, b];
      }

      it.each(Object.keys(DELETES))('hears of the delete of %s', async (what) => {
        const [a, b] = await openFilled();
        await DELETES[what].drop(b);
        await expect.poll(() => missing(a)).toEqual(DELETES[what].gone);
      });

      it('hears a strict bus, and is heard by it', async () => {
        const [a, b] = await openFilled({ term: '1s' });
        await b.invalidate('users');
        await expect.poll(() => missing(a)).toEqual(['user:1', 'admin:1']);
      });

      it('hears of a set, and keeps the rest in memory', async () => {
        const [a, b] = await openFilled();
        await b.namespace('users').set('user:1', 'new');
        await expect.poll(() => a.namespace('users').get('user:1')).toBe('new');
        // A message that it could not read would have emptied the tier.
        expect((await a.inspect('plain'))[0].state).toBe('hit');
      });
    });
  });
});
