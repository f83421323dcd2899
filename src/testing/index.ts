import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Storage } from '../contract/storage';

/** One check that a storage must pass, as `storageConformance` returns it. */
export interface StorageCheck {
  /** What is checked, for use as the test's title. */
  name: string;
  /** Runs the check on a new storage, and rejects if the storage fails it. */
  run(): Promise<void>;
}

interface CheckContext {
  storage: Storage;
  /** Makes a key that no other check or run uses. */
  key(name: string): string;
  put(key: string, value: string, ttl?: number): Promise<void>;
  read(...keys: string[]): Promise<(string | undefined)[]>;
}

const MINUTE = 60_000;
const bytes = (text: string): Uint8Array => new TextEncoder().encode(text);
/** Names that a storage might normalize, read as a pattern or a path, or truncate. */
const ODD_NAMES = [
  ...[' ', 'a b', 'a\r\nb', 'a\tb', 'é', 'e\u0301', '😀', 'A', 'a'],
  ...['*', '?', '[a]', '\\', '%', '_', "'; --", '{x}'],
  ...['../up', '/', '.', '..', 'a/', 'a//', '__proto__', `${'x'.repeat(300)}1`, `${'x'.repeat(300)}2`],
  ...['語'.repeat(90), `${'y'.repeat(48 * 1024)}1`, `${'y'.repeat(48 * 1024)}2`],
];

/** Stores a different value under each name in one call, reads them back, and deletes them. */
async function checkBatch({ storage, key, read }: CheckContext, names: readonly string[]): Promise<void> {
  const keys = names.map(key);
  await storage.setMany(keys.map((name, i) => ({ key: name, value: bytes(`${i}`), ttl: MINUTE })));
  assert.deepEqual(await read(...keys), Object.keys(keys));
  await storage.deleteMany(keys);
  assert.deepEqual(new Set(await read(...keys)), new Set([undefined]));
}

const CHECKS: Record<string, (context: CheckContext) => Promise<void>> = {
  async 'returns values in the order of the keys, and undefined for a miss'({ key, put, read }) {
    await put(key('a'), '1');
    await put(key('b'), '2');
    assert.deepEqual(await read(key('b'), key('none'), key('a')), ['2', undefined, '1']);
  },

  async 'overwrites, deletes, and ignores a delete of nothing'({ storage, key, put, read }) {
    await put(key('a'), 'old and long');
    await put(key('a'), 'new');
    await put(key('b'), 'gone');
    await storage.deleteMany([key('b'), key('none')]);
    assert.deepEqual(await read(key('a'), key('b')), ['new', undefined]);
  },

  async 'takes empty batches'({ storage }) {
    await storage.setMany([]);
    await storage.deleteMany([]);
    assert.deepEqual(await storage.getMany([]), []);
    assert.deepEqual((await storage.swapMany?.([])) ?? [], []);
  },

  async 'keeps any bytes exactly, in a copy of its own'({ storage, key }) {
    const all = Uint8Array.from({ length: 256 }, (_, i) => i);
    const values = [
      all,
      all.slice().subarray(7, 19),
      new Uint8Array(0),
      new Uint8Array(randomBytes(300_000)),
    ];
    const expected = values.map((value) => Buffer.from(value));
    await storage.setMany(values.map((value, i) => ({ key: key(`${i}`), value, ttl: MINUTE })));
    for (const value of values) value.fill(0);
    const stored = await storage.getMany(values.map((_, i) => key(`${i}`)));
    for (const [i, value] of stored.entries())
      assert.ok(value && expected[i].equals(value), `value ${i} changed`);
  },

  'keeps long and odd keys apart': (context) => checkBatch(context, ODD_NAMES),

  'takes 1,000 keys in one call': (context) => checkBatch(context, Object.keys(new Array(1000).fill(0))),

  async 'stores a 4 MiB value, or drops it along with the older copy'({ storage, key, put, read }) {
    const large = 'v'.repeat(4 * 2 ** 20);
    await put(key('a'), 'old');
    await put(key('a'), large);
    const [stored] = await read(key('a'));
    assert.ok(stored === undefined || stored === large, 'the older copy survived');
    await storage.deleteMany([key('a')]);
  },

  async 'lets a short TTL run out, and keeps long ones'({ storage, key, put, read }) {
    await put(key('days'), '1', 45 * 24 * 60 * MINUTE);
    await put(key('forever'), '2', 20);
    await put(key('forever'), '2', Infinity);
    await put(key('short'), '3', 20);
    // A server expires keys on its own clock, and may round up to seconds.
    for (let tries = 0; (await read(key('short')))[0] !== undefined; tries++) {
      assert.ok(tries < 80, 'a TTL of 20 ms was still alive after 4 s');
      await sleep(50);
    }
    assert.deepEqual(await read(key('days'), key('forever')), ['1', '2']);
    await storage.deleteMany([key('days'), key('forever')]);
  },

  async 'swaps only what it expects, if it can swap'({ storage, key, put, read }) {
    if (!storage.swapMany) return;
    const cases = [
      { stored: undefined, expected: undefined, value: 'new', won: true },
      { stored: 'old', expected: undefined, value: 'new', won: false },
      { stored: undefined, expected: 'old', value: 'new', won: false },
      { stored: undefined, expected: '', value: 'new', won: false },
      { stored: '', expected: '', value: 'new', won: true },
      { stored: 'old', expected: 'old', value: 'new', won: true },
      { stored: 'old and more', expected: 'old', value: 'new', won: true },
      { stored: 'ol', expected: 'old', value: 'new', won: false },
      { stored: 'other', expected: 'old', value: 'new', won: false },
      { stored: 'old', expected: 'old', value: undefined, won: true },
      { stored: 'other', expected: 'old', value: undefined, won: false },
    ];
    for (const [i, { stored }] of cases.entries()) if (stored !== undefined) await put(key(`${i}`), stored);
    const swaps = cases.map(({ expected, value }, i) => ({
      key: key(`${i}`),
      expected: expected === undefined ? undefined : bytes(expected),
      value: value === undefined ? undefined : bytes(value),
      ttl: MINUTE,
    }));
    assert.deepEqual(
      await storage.swapMany(swaps),
      cases.map(({ won }) => won),
    );
    assert.deepEqual(
      await read(...swaps.map((swap) => swap.key)),
      cases.map(({ won, value, stored }) => (won ? value : stored)),
    );
  },

  async 'lets one of many concurrent swaps win, if it can swap'({ storage, key, read }) {
    if (!storage.swapMany) return;
    let expected: Uint8Array | undefined;
    for (const round of ['add', 'replace']) {
      const values = Array.from({ length: 20 }, (_, i) => `${round} ${i}.`);
      const results = await Promise.all(
        values.map((value) =>
          storage.swapMany?.([{ key: key('a'), expected, value: bytes(value), ttl: MINUTE }]),
        ),
      );
      const winners = values.filter((_, i) => results[i]?.[0]);
      assert.deepEqual(await read(key('a')), winners);
      expected = bytes(winners[0]);
    }
  },

  async 'lists by a literal prefix, if it can list'({ storage, key, put }) {
    if (!storage.list) return;
    const keys = ODD_NAMES.map((name) => key(`${name}:tail`));
    for (const name of keys) await put(name, '1');
    for (const prefix of ['', 'a', '*', '?', '[a]', '\\', '%', '_', '😀', 'x'.repeat(300), 'none'].map(key)) {
      const listed = new Set<string>();
      for await (const page of storage.list(prefix)) for (const name of page) listed.add(name);
      assert.deepEqual(listed, new Set(keys.filter((name) => name.startsWith(prefix))));
    }
  },

  async 'streams a value, and shows none that is incomplete, if it can stream'({ storage, key }) {
    if (!storage.setStream || !storage.getStream) return;
    const parts = [randomBytes(70_000), randomBytes(1), randomBytes(200_000)];
    async function* chunks(failure?: Error): AsyncGenerator<Uint8Array> {
      yield* parts;
      if (failure) throw failure;
    }
    await assert.rejects(storage.setStream(key('a'), chunks(new Error('cut off')), MINUTE));
    assert.equal(await storage.getStream(key('a')), undefined);
    assert.equal(await storage.setStream(key('a'), chunks(), MINUTE), true);
    const found = await storage.getStream(key('a'));
    assert.equal(found?.size, 270_001);
    assert.ok(Buffer.concat(await found.stream.toArray()).equals(Buffer.concat(parts)), 'the bytes changed');
    await storage.deleteMany([key('a')]);
    assert.equal(await storage.getStream(key('a')), undefined);
  },

  async 'answers a ping and works after a reset, if it has those'({ storage, key, put, read }) {
    await storage.ping?.();
    await put(key('a'), '1');
    storage.reset?.();
    assert.deepEqual(await read(key('a')), ['1']);
  },
};

/**
 * The checks that every storage must pass, for any test runner. Each check makes a storage with `create`,
 * uses unique keys, and closes the storage.
 */
export function storageConformance(create: () => Storage | Promise<Storage>): StorageCheck[] {
  return Object.entries(CHECKS).map(([name, check]) => ({
    name,
    async run(): Promise<void> {
      const storage = await create();
      const prefix = `conformance:${randomUUID()}:`;
      try {
        await check({
          storage,
          key: (suffix) => prefix + suffix,
          put: (key, value, ttl = MINUTE) => storage.setMany([{ key, value: bytes(value), ttl }]),
          read: async (...keys) =>
            (await storage.getMany(keys)).map((value) => value && Buffer.from(value).toString()),
        });
      } finally {
        await storage.close?.();
      }
    },
  }));
}
