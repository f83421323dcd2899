import { readdirSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { memory, withBypass } from 'tidemark';
import { file } from 'tidemark/file';
import { streams } from 'tidemark/streams';
import { describe, expect, it, vi } from 'vitest';
import {
  coded,
  collect,
  failure,
  filesIn,
  gate,
  hang,
  manualClock,
  open,
  refuse,
  server,
  settle,
  steppedClock,
  tempFolder,
} from './support';

const MIB = 2 ** 20;
const source = (content, meta) => ({ body: Readable.from([Buffer.from(content)]), meta });
const descriptors = () => readdirSync('/dev/fd').length;

/** `count` chunks of 64 KiB, each filled with its number. It counts what has been taken from it. */
function origin(count, first = 0) {
  const loader = vi.fn(() => {
    loader.body = Readable.from(chunks(), { objectMode: false });
    return { body: loader.body };
  });
  function* chunks() {
    for (loader.taken = 0; loader.taken < count; loader.taken++)
      yield Buffer.alloc(65_536, first + loader.taken);
  }
  loader.expected = Buffer.concat([...chunks()]);
  loader.isWhole = async ({ body }) => Buffer.concat(await body.toArray()).equals(loader.expected);
  return loader;
}

describe.each(['file', 'memory'])('with a hot tier in %s', (kind) => {
  function start({ maxBytes, cold, ...options } = {}) {
    const path = tempFolder();
    const hot = kind === 'file' ? file(path, { maxBytes }) : memory({ maxBytes });
    const cache = open(options);
    const objects = streams(cache, { hot, cold }).namespace('n');
    const read = async (loader, callOptions) => {
      const result = await objects.getOrLoad('k', loader, callOptions);
      return result && text(result.body);
    };
    const evict = async () => hot.deleteMany(await collect(hot.list('')));
    const held = async () => (kind === 'file' ? filesIn(path) : await collect(hot.list(''))).length;
    return { cache, objects, read, evict, held };
  }

  it.each([
    ['a Node stream', () => Readable.from(['é', Buffer.from('x')])],
    ['a web stream', () => new Blob(['éx']).stream()],
    [
      'an async iterable',
      async function* () {
        yield new TextEncoder().encode('éx');
      },
    ],
  ])('reads through %s, with its meta', async (_, body) => {
    const { objects } = start();
    const loader = vi.fn(() => ({ body: body(), meta: { at: new Date(1) } }));
    for (const size of [undefined, 3]) {
      const result = await objects.getOrLoad('k', loader);
      expect([await text(Readable.toWeb(result.body)), result.meta, result.size]).toEqual([
        'éx',
        { at: new Date(1) },
        size,
      ]);
    }
    expect(loader).toHaveBeenCalledTimes(1);
  });

  it('gives the caller bytes before the origin ends, and no entry to anyone else until then', async () => {
    const { cache, objects, read } = start();
    const body = new PassThrough();
    const chunks = (await objects.getOrLoad('k', () => ({ body }))).body[Symbol.asyncIterator]();
    body.write('first ');
    const { value } = await chunks.next();
    expect([`${value}`, await cache.namespace('n').has('k')]).toEqual(['first ', false]);
    value.fill(0);
    body.end('second');
    while (!(await chunks.next()).done);
    expect(await read(hang)).toBe('first second');
  });

  it('takes from the origin no faster than the caller reads', async () => {
    const loader = origin(200);
    const result = await start().objects.getOrLoad('k', loader);
    await expect.poll(() => result.body.readableLength).toBeGreaterThanOrEqual(MIB);
    for (let i = 0; i < 100; i++) await settle();
    expect(loader.taken).toBeLessThan(24);
    expect(await loader.isWhole(result)).toBe(true);
  });

  it('loads once for a crowd, which a caller who does not read cannot hold up', async () => {
    const { objects } = start();
    const loader = origin(60);
    const results = await Promise.all(Array.from({ length: 5 }, () => objects.getOrLoad('k', loader)));
    expect([await Promise.all(results.map(loader.isWhole)), loader.mock.calls.length]).toEqual([
      Array(5).fill(true),
      1,
    ]);
  });

  it('passes on an object that is too large for the tier, also to a crowd', async () => {
    const { cache, objects, held } = start({ maxBytes: 2 * MIB });
    const whole = origin(60);
    const results = await Promise.all([1, 2, 3].map(() => objects.getOrLoad('k', origin(60))));
    expect(await Promise.all(results.map(whole.isWhole))).toEqual([true, true, true]);
    expect([await held(), cache.errors]).toEqual([0, []]);
  });

  it('fails a caller that was left behind rather than splice two objects', async () => {
    const { objects } = start({ maxBytes: 2 * MIB });
    let version = 0;
    const [behind, other] = await Promise.all(
      [1, 2].map(() => objects.getOrLoad('k', () => origin(60, ++version)())),
    );
    other.body.destroy();
    expect(await failure(() => behind.body.toArray())).toEqual(coded('BODY_LOST'));
  });

  it.each([
    ['the origin fails', ({ body }) => body.destroy(new Error('origin broke')), 'origin broke'],
    ['the reader walks away', ({ result }) => result.body.destroy(), 'Premature'],
    ['the origin stalls', ({ clock }) => clock.advance(33_000), 'loadTimeout'],
  ])('keeps nothing, and no descriptor, when %s half-way', async (_, harm, message) => {
    const clock = manualClock();
    const { objects, read, held } = start({ clock });
    const before = descriptors();
    const body = new PassThrough();
    const result = await objects.getOrLoad('k', () => ({ body }));
    body.write('half');
    await expect.poll(() => result.body.readableLength).toBe(4);
    await harm({ body, result, clock });
    await expect(text(result.body)).rejects.toThrow(message);
    await expect
      .poll(async () => [await held(), descriptors() <= before, body.destroyed])
      .toEqual([0, true, true]);
    expect([await read(() => source('whole')), await read(hang)]).toEqual(['whole', 'whole']);
  });

  it('does not time out a slow body that keeps moving', async () => {
    const clock = manualClock();
    const { objects, read } = start({ clock, loadTimeout: '2s' });
    const body = new PassThrough();
    const result = await objects.getOrLoad('k', () => ({ body }));
    for (let i = 1; i <= 5; i++) {
      body.write('x');
      await expect.poll(() => result.body.readableLength).toBe(i);
      await clock.advance(1500);
    }
    body.end();
    expect([await text(result.body), await read(hang)]).toEqual(['xxxxx', 'xxxxx']);
  });

  it.each([
    ['namespace', (cache) => cache.invalidate('n')],
    ['key', (cache) => cache.namespace('n').delete('k')],
  ])('does not serve a body whose %s was dropped in mid-stream', async (_, drop) => {
    const { cache, objects, read } = start();
    const body = new PassThrough();
    const result = await objects.getOrLoad('k', () => ({ body }));
    body.write('o');
    await drop(cache);
    body.end('ld');
    expect([await text(result.body), await read(() => source('new'))]).toEqual(['old', 'new']);
  });

  it('takes an evicted body for a miss, with one load and no ETag', async () => {
    const { read, evict } = start();
    const loader = vi.fn((context) => {
      context.setEtag('"1"');
      return source(`${context.etag} ${loader.mock.calls.length}`);
    });
    await read(loader);
    await evict();
    expect(await Promise.all([read(loader), read(loader), read(loader)])).toEqual(
      Array(3).fill('undefined 2'),
    );
  });

  it('obeys bypasses, transactions, skipCache, negativeTtl and signals', async () => {
    const { cache, read, held } = start();
    const skipped = (context) => context.skipCache() ?? source('skipped');
    expect([
      await read(skipped),
      await read(() => undefined, { negativeTtl: '1m' }),
      await read(hang),
    ]).toEqual(['skipped', undefined, undefined]);
    expect(await withBypass('read', () => read(() => source('new')))).toBe('new');
    expect(await withBypass('all', () => read(() => source('direct')))).toBe('direct');
    expect(await cache.transaction(() => read(() => source('uncommitted')))).toBe('uncommitted');
    expect([await read(hang), await held()]).toEqual(['new', 1]);

    await cache.invalidate('n');
    const controller = new AbortController();
    const aborting = async () => {
      controller.abort(new Error('gone'));
      await settle();
      return source('stored all the same');
    };
    await expect(read(aborting, { signal: controller.signal })).rejects.toThrow('gone');
    expect(await read(hang)).toBe('stored all the same');
  });

  it('serves stale while it revalidates, and moves no body for "not modified"', async () => {
    const clock = steppedClock();
    const refreshes = [];
    const { read, held } = start({
      clock,
      ttl: '1m',
      staleWhileRevalidate: '1h',
      waitUntil: (refresh) => refreshes.push(refresh),
    });
    let current = 'v1';
    const loader = ({ etag, setEtag, notModified }) =>
      etag === current ? notModified() : (setEtag(current) ?? source(current));
    const seen = [await read(loader)];
    for (current of ['v1', 'v2']) {
      clock.time += 60_000;
      seen.push(await read(loader));
      await Promise.all(refreshes);
      seen.push(await read(hang), await held());
    }
    expect(seen).toEqual(['v1', 'v1', 'v1', 1, 'v1', 'v2', 2]);
  });

  it('copies to the cold tier on the bounded pool, and promotes as it is read', async () => {
    const cold = server('cold');
    const copies = [];
    const { cache, objects, evict, held } = start({
      cold,
      maxRefreshes: 1,
      waitUntil: (copy) => copies.push(copy),
    });
    const loader = origin(40);
    const before = descriptors();
    await loader.isWhole(await objects.getOrLoad('k', loader));
    await Promise.all(copies);
    await evict();
    (await objects.getOrLoad('k', hang)).body.destroy();
    await expect.poll(async () => [await held(), descriptors() <= before]).toEqual([0, true]);
    expect([await loader.isWhole(await objects.getOrLoad('k', hang)), await held()]).toEqual([true, 1]);

    const blocked = new Promise((resolve) => copies.push(resolve));
    cold.before = () => blocked.then(refuse);
    for (const key of 'ab') await text((await objects.getOrLoad(key, () => source(key))).body);
    expect(cache.stats().droppedRefreshes).toBe(1);
    copies[1]();
    await copies[2];
    expect(cache.errors).toEqual([coded('TIER_FAILED', /cold/)]);
  });

  it('loses no bytes to a listener on the body, and refuses one that was read', async () => {
    const { objects } = start();
    const loader = origin(20);
    let seen = 0;
    const watched = () => ({ body: loader().body.on('data', (chunk) => (seen += chunk.length)) });
    expect([await loader.isWhole(await objects.getOrLoad('k', watched)), seen]).toEqual([true, 20 * 65_536]);
    expect(await failure(() => objects.getOrLoad('other', () => ({ body: loader.body })))).toEqual(
      coded('INVALID_ARGUMENT', /already/),
    );
    const { body } = await objects.getOrLoad('rows', () => ({ body: Readable.from([{ id: 1 }]) }));
    expect(await failure(() => text(body))).toEqual(coded('INVALID_ARGUMENT', /bytes or text/));
  });

  it('does not queue the callers of what is not to be cached, and still notices a stall', async () => {
    const clock = manualClock();
    const { objects } = start({ clock });
    const together = gate();
    let calls = 0;
    async function loader(context) {
      context.skipCache();
      if (++calls === 4) together.open();
      if (calls > 1) await together.opened;
      return { body: new PassThrough() };
    }
    const [stalled] = await Promise.all([1, 2, 3, 4].map(() => objects.getOrLoad('k', loader)));
    await clock.advance(33_000);
    expect(await failure(() => text(stalled.body))).toEqual(coded('LOAD_TIMEOUT'));
  });

  it('refuses a wrong result before any byte flows', async () => {
    const { objects } = start();
    const bad = source('x', { method() {} });
    expect(await failure(() => objects.getOrLoad('k', () => Readable.from(['x'])))).toEqual(
      coded('INVALID_ARGUMENT', /\{ body \}/),
    );
    expect([await failure(() => objects.getOrLoad('k', () => bad)), bad.body.destroyed]).toEqual([
      coded('UNSTORABLE_VALUE', /meta\.method/),
      true,
    ]);
  });
});

it('keeps the names and shape of what it stores', async () => {
  const [cache, hot] = [open(), memory()];
  await text((await streams(cache, { hot }).getOrLoad('k', () => source('abc', 7))).body);
  const pointer = await cache.get('k');
  expect(pointer).toEqual({ id: expect.stringMatching(/^[0-9a-f-]{36}$/), size: 3, meta: 7 });
  expect(await hot.getMany([`tidemark:b|${pointer.id}`])).toEqual([Buffer.from('abc')]);
});
