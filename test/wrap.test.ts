import { describe, expect, it, vi } from 'vitest';
import { coded, failure, open, steppedClock } from './support';

it('caches by arguments, under namespaces that depend on them', async () => {
  const clock = steppedClock();
  const cache = open({ clock });
  let calls = 0;
  const find = cache.wrap(() => ++calls, {
    name: 'find',
    namespaces: (tenant) => [`tenant:${tenant}`],
    ttl: '1m',
  });
  expect([await find(1, { a: 1, b: 2 }), await find(1, { b: 2, a: 1 }, undefined), await find(2)]).toEqual([
    1, 1, 2,
  ]);
  await cache.invalidate('tenant:1');
  expect([await find(1, { a: 1, b: 2 }), await find(2)]).toEqual([3, 2]);
  clock.time += 60_000;
  expect(await find(2)).toBe(4);
});

it('drops or refreshes one entry, without bypassing the calls inside it', async () => {
  const cache = open();
  let calls = 0;
  const inner = vi.fn(() => 'inner');
  const cachedInner = cache.wrap(inner, { name: 'inner' });
  const find = cache.namespace('n').wrap(() => cachedInner().then(() => ++calls), { name: 'find' });
  expect([await find('a'), await find('b'), await find.refresh('a'), await find('a')]).toEqual([1, 2, 3, 3]);
  await find.delete('a');
  expect([await find('a'), await find('b'), inner.mock.calls.length]).toEqual([4, 2, 1]);
});

it('never gives different arguments or names one key', async () => {
  const cache = open();
  const calls = [
    ...[
      1,
      '1',
      1n,
      '1n',
      [1],
      [[1]],
      { 0: 1 },
      new Date(1),
      new Date(1).toISOString(),
      0,
      -0,
      null,
      'null',
      Number.NaN,
    ],
    ...[
      true,
      'true',
      {},
      [],
      { a: undefined },
      { a: null },
      [undefined],
      new Set([1]),
      new Map([[1, 2]]),
      new Set([[1, 2]]),
    ],
    ...[
      Buffer.from('a'),
      Uint8Array.of(97),
      '\ud800',
      '\ud801',
      'a","b',
      'x'.repeat(100_000),
      `${'x'.repeat(100_000)}y`,
    ],
  ].map((arg) => [arg]);
  calls.push([], ['a', 'b'], [1, 2], [[1, 2]], [undefined, 1]);
  let count = 0;
  const results = [];
  for (const name of ['f', 'f(', 'f%28', 'f("a"']) {
    const cached = cache.wrap(() => ++count, { name });
    for (const args of calls) results.push(await cached(...args));
  }
  expect(new Set(results).size).toBe(results.length);
});

const circular = {};
circular.self = circular;
it.each([
  [{ where: [() => {}] }, /arguments\[1\]\.where\[0\] is a function/],
  [new URL('http://127.0.0.1/'), /instance of URL/],
  [Symbol(), /symbol/],
  [circular, /circular/],
])('refuses an argument that cannot be a key: %#', async (arg, message) => {
  const fn = vi.fn();
  expect([await failure(() => open().wrap(fn, { name: 'f' })(1, arg)), fn.mock.calls]).toEqual([
    coded('INVALID_KEY', message),
    [],
  ]);
});

it.each([
  () => new Date(0),
  () => new Map(),
  () => new Set(),
  () => Buffer.of(1),
  () => Buffer.alloc(5000),
  () => Uint8Array.of(1),
  () => [1],
  () => new Array(1),
  () => new Array(5000).fill(1),
])('refuses properties that the key would leave out: %#', async (make) => {
  const fn = vi.fn();
  const find = open().wrap(fn, { name: 'f' });
  for (const [name, problem] of [
    ['note', /arguments\[0\]\.where is .* named properties/],
    [Symbol('note'), /arguments\[0\]\.where is .* a symbol key/],
  ]) {
    const where = Object.assign(make(), { [name]: 1 });
    for (const call of [find, find.refresh, find.delete])
      expect(await failure(() => call({ where }))).toEqual(coded('INVALID_KEY', problem));
  }
  expect(fn).not.toHaveBeenCalled();
});

const megabyte = 'x'.repeat(2 ** 20);
it.each([
  ['text', megabyte],
  ['a field name', { [megabyte]: 1 }],
  ['a Buffer', Buffer.from(megabyte)],
  ['a BigInt', 1n << 3_600_000n],
  ['a Map', new Map([[1, megabyte]])],
  ['a Set', new Set([megabyte])],
  ['numbers', new Array(2 ** 18).fill(0.5)],
])('stops early at arguments that share %s', async (_, shared) => {
  let reads = 0;
  const rows = Array.from({ length: 20_000 }, () => ({
    get shared() {
      reads++;
      return shared;
    },
  }));
  const find = open().wrap(() => 1, { name: 'f' });
  expect(await failure(() => find(rows))).toEqual(coded('INVALID_KEY', /too large/));
  expect(reads).toBeLessThanOrEqual(512);
});

it('refuses arguments that are too large only for their escapes, or in their number of objects', async () => {
  let tree = [];
  for (let i = 0; i < 24; i++) tree = [tree, tree];
  const find = open().wrap(() => 1, { name: 'f' });
  for (const arg of [tree, new Array(100).fill('\0'.repeat(2 ** 20))])
    expect(await failure(() => find(arg))).toEqual(coded('INVALID_KEY', /too large/));
});

it('refuses a shared object that is too deep only at its second use', async () => {
  const nest = (depth, inner) => (depth === 0 ? inner : [nest(depth - 1, inner)]);
  const shared = nest(60, 1);
  const find = open().wrap(() => 1, { name: 'f' });
  expect(await failure(() => find([shared, nest(60, shared)]))).toEqual(coded('INVALID_KEY', /100 levels/));
});

it('takes arguments that are larger than maxValueSize', async () => {
  const count = open({ maxValueSize: 100 }).wrap((texts) => texts.length, { name: 'f' });
  expect(await count([megabyte, megabyte])).toBe(2);
});

it.each([{}, { name: 'f', namespace: ['n'] }, { name: 'f', ttl: '60' }, { name: 'f', namespaces: 'n' }])(
  'refuses the options %o at once',
  (options) => {
    expect(() => open().wrap(() => 1, options)).toThrow(/name|ambiguous/);
  },
);

it('keeps its key names', async () => {
  const cache = open();
  await cache.wrap(() => 1, { name: 'find' })(1, 'a', { b: 2n, a: [new Date(5), null] });
  expect(await cache.has('find(1,"a",<"a":[Date[5],null],"b":2n>)')).toBe(true);
});

it('gives the function the arguments as they were at the call', async () => {
  const find = open().wrap((query) => query.page, { name: 'find' });
  const query = { page: 1 };
  const first = find(query);
  query.page = 2;
  expect(await Promise.all([first, find(query)])).toEqual([1, 2]);
});

it('drops the entry after a transaction in which it was refreshed', async () => {
  const cache = open();
  let calls = 0;
  const find = cache.wrap(() => ++calls, { name: 'find' });
  expect([await find(), await cache.transaction(find.refresh), await find()]).toEqual([1, 2, 3]);
});

describe('key', () => {
  class Filter {
    constructor(team, page = 1) {
      Object.assign(this, { team, page, describe: () => team });
    }
  }

  it("identifies a call, and the function gets its caller's own arguments", async () => {
    const fn = vi.fn((filter) => `${filter.describe()} ${fn.mock.calls.length}`);
    const list = open().wrap(fn, { name: 'list', key: ({ team, page }) => ({ team, page }) });
    const red = new Filter('red');
    expect([await list(red), await list(new Filter('red')), await list(new Filter('red', 2))]).toEqual([
      'red 1',
      'red 1',
      'red 2',
    ]);
    expect(fn.mock.calls[0][0]).toBe(red);
    expect([await list.refresh(new Filter('red')), await list(red)]).toEqual(['red 3', 'red 3']);
    await list.delete(new Filter('red'));
    expect(await list(red)).toBe('red 4');
  });

  it('takes a query object as Fastify makes it', async () => {
    const query = Object.assign(Object.create(Object.create(null)), { page: '2' });
    const cache = open();
    await cache.wrap(({ page }) => page, { name: 'f', key: (...args) => args })(query);
    expect(await cache.get('f([<"page":"2">])')).toBe('2');
  });

  it('makes the key that its result would make as the only argument', async () => {
    const cache = open();
    await cache.wrap(() => 1, { name: 'f', key: () => ['red', 1] })();
    expect(await cache.get('f(["red",1])')).toBe(1);
  });

  it('is advised for an argument that cannot be a key, and registering only where that would help', async () => {
    class Operator {
      '@instanceof' = Symbol.for('Operator');
    }
    const find = open().wrap(() => 1, { name: 'f' });
    expect(await failure(() => find(new (class Page {})()))).toEqual(
      coded('INVALID_KEY', /option "key".*classes: \[Page\]/),
    );
    for (const arg of [{ id: new Operator() }, new Filter('red'), () => 1])
      expect(await failure(() => find(arg))).toEqual(coded('INVALID_KEY', /^(?!.*Register).*option "key"/));
  });

  it.each([
    [() => undefined, /returned undefined/],
    [async () => 1, /Promise.*Make "key" return plain data.*not a promise\.$/],
    [(filter) => [filter], /key\(…\)\[0\] is an instance of Filter/],
  ])('refuses a result that identifies nothing: %#', async (key, message) => {
    const list = open().wrap(() => 1, { name: 'f', key });
    expect(await failure(() => list(new Filter('red')))).toEqual(coded('INVALID_KEY', message));
  });

  it.each(['page', 'team'])(
    'stores nothing wrong if the caller changes the %s during the call',
    async (field) => {
      const list = open().wrap(({ team, page }) => `${team} ${page}`, {
        name: 'list',
        key: (filter) => filter.page,
        namespaces: (filter) => [filter.team],
      });
      const filter = new Filter('red');
      const call = list(filter);
      filter[field] = 'changed';
      expect(await failure(() => call)).toEqual(coded('INVALID_KEY', /changed before its function ran/));
      expect(await list(new Filter('red'))).toBe('red 1');
    },
  );
});
