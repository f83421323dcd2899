// Which cached selects a write drops, when the tables report their rows.
import { describe, expect, it } from 'vitest';
import { gate, refuse, server } from '../test/support';
import { inTransaction, product, reviewsOf, startStore, TABLES } from './support/rows';
import { isCached, rowsOf } from './support/sql';

const { plain, start, startWatched, droppedBy } = await startStore();

const PRODUCTS = { one: product(1), two: product(2), absent: product(9) };
const SELECTS = {
  ...PRODUCTS,
  books: 'select name from products where category_id = 1',
  maps: 'select name from products where category_id = 2',
  names: 'select name from products',
  count: 'select count(*) from products',
  reviews: reviewsOf(1),
  parent: 'select p.id, c.name from products p join categories c on c.id = p.category_id where p.id = 3',
};

it.each([
  ['update products set price = 11 where id = 1', ['one', 'books']],
  ["update products set name = 'Ebb' where id = 2", ['two', 'books', 'names']],
  ['update products set category_id = 2 where id = 1', ['one', 'books', 'maps']],
  ["insert into products values (9, 2, 'New')", ['absent', 'maps', 'names', 'count']],
  ['delete from products where id = 1', ['one', 'books', 'names', 'count', 'reviews']],
  ['delete from products where id = 2', ['two', 'books', 'names', 'count']],
  [
    "insert into products values (2, 1, 'x', 5) on conflict (id) do update set price = 5",
    ['two', 'books', 'names', 'count'],
  ],
  ["insert into categories values (3, 'Art')", []],
  ['update categories set visits = 1', []],
  ["update categories set name = 'Charts' where id = 2", ['parent']],
  ['truncate reviews', ['reviews']],
  ['update products set price = 1 where id = 1 -- a comment at the end', ['one', 'books']],
  [
    'update products set price = 1 where id = 1; insert into reviews values (9, 1);',
    ['one', 'books', 'reviews'],
  ],
])('%s', async (write, dropped) => {
  const app = await startWatched();
  expect(await droppedBy(app, SELECTS, write)).toEqual(dropped);
  expect(app.cache.errors).toEqual([]);
});

it.each([
  ['alone', (pool, text) => pool.query(text)],
  ['in a transaction', (pool, text) => inTransaction(pool, text, 'commit')],
])(
  "names the rows of a new process's first write, %s, and drops the entries in the table's namespace",
  async (_, send) => {
    const reader = await startWatched();
    const own = reader.cache.namespace('table:products');
    const write = () =>
      own.set('own', 1).then(() => send(start().pool, 'update products set price = 0 where id = 2'));
    expect(await droppedBy(reader, PRODUCTS, write)).toEqual(['two']);
    expect(await own.get('own')).toBeUndefined();
  },
);

it.each([
  ['invalidate', (cache) => cache.invalidate('table:products')],
  ['delete', (cache) => cache.delete('table:products')],
  ["a namespace's invalidate", (cache) => cache.namespace('table:products').invalidate()],
  ['a transaction', (cache) => cache.transaction(() => cache.invalidate('table:products'))],
])(
  "drops pinned selects with the table's namespace, through %s in a process without SQL",
  async (_, drop) => {
    const [app, other] = [await startWatched(), start()];
    expect(await droppedBy(app, { one: product(1), reviews: reviewsOf(1) }, () => drop(other.cache))).toEqual(
      ['one'],
    );
  },
);

it('keeps tenants apart, whose tables have the same name', async () => {
  await plain.query(
    'create table other.products (like products including all); insert into other.products table products',
  );
  const app = await startWatched();
  const tenant = start({}, { options: '-c search_path=other' });
  await tenant.pool.query(product(1));
  expect(
    await droppedBy(app, PRODUCTS, () => tenant.pool.query('update products set price = 0 where id = 1')),
  ).toEqual([]);
  expect(await isCached(tenant, tenant.pool, product(1))).toBe(true);
  await app.pool.query('update other.products set price = 7 where id = 1');
  expect((await rowsOf(tenant.pool, product(1)))[0].price).toBe(7);
});

it('treats views and tables without the triggers as whole tables', async () => {
  await plain.query('create view cheap as select id, price from products where price < 25');
  const app = await startWatched();
  const selects = {
    view: 'select * from cheap where id = 1',
    one: product(1),
    user: 'select * from users where id = 1',
  };
  expect(await droppedBy(app, selects, 'update cheap set price = 2 where id = 2')).toEqual(['view']);
  expect(await droppedBy(app, selects, "update users set name = 'x' where id = 2")).toEqual(['user']);
});

it('follows partitions, and a row that moves between them', async () => {
  await plain.query('create index on events (day)');
  const app = await startWatched(['events_low']);
  const day = (table, number) => `select * from ${table} where day = ${number}`;
  const selects = {
    low: day('events', 1),
    teen: day('events_teens', 11),
    free: day('events_high', 12),
    other: day('events', 2),
  };
  expect(await droppedBy(app, selects, 'update events set day = 12 where day = 1')).toEqual(['low', 'free']);
  expect(await droppedBy(app, selects, 'delete from events_teens where day = 11')).toEqual(['teen']);
  expect(await droppedBy(app, selects, 'truncate events_teens')).toEqual(Object.keys(selects));
});

it('watches tables with plain inheritance as whole tables', async () => {
  await plain.query('create index on animals (name)');
  const app = await startWatched(['animals']);
  const selects = { tom: "select * from animals where name = 'tom'", pets: 'table pets', one: 'table users' };
  const write = () => plain.query("update cats set name = 'kit'").then(app.watcher.flush);
  expect(await droppedBy(app, selects, write)).toEqual(['tom', 'pets']);
});

it('fences a load that a write to its row overtakes', async () => {
  const [reached, held] = [gate(), gate()];
  let isHolding = false;
  const inner = server();
  async function swapMany(swaps) {
    if (isHolding && swaps.some(({ value }) => Buffer.from(value ?? []).includes('Tides'))) {
      isHolding = false;
      reached.open();
      await held.opened;
    }
    return inner.swapMany(swaps);
  }
  const app = await startWatched(TABLES, {}, {}, { storage: { ...inner, swapMany } });
  await app.pool.query(product(3));
  isHolding = true;
  const reading = app.pool.query(product(1));
  await reached.opened;
  await app.pool.query("update products set name = 'Ebb' where id = 1");
  held.open();
  expect([(await reading).rows[0].name, (await rowsOf(app.pool, product(1)))[0].name]).toEqual([
    'Tides',
    'Ebb',
  ]);
});

it('stops naming rows while many deletes wait for a retry', async () => {
  const inner = server();
  let isDown = false;
  const storage = { ...inner, deleteMany: (keys) => (isDown ? refuse() : inner.deleteMany(keys)) };
  const app = await startWatched(TABLES, {}, {}, { storage });
  await app.pool.query(product(1));
  isDown = true;
  for (let first = 100; first < 15_000; first += 200)
    await app.pool.query('insert into products select generate_series($1::int, $1 + 199)', [first]);
  expect(app.cache.stats().pendingInvalidations).toBeLessThan(1300);
  expect(app.cache.errors.map(({ code }) => code)).not.toContain('INVALIDATION_LOST');
});

describe('an inheriting loader', () => {
  async function wrapped(app, ids) {
    let loads = 0;
    const total = app.cache.wrap(
      async () => {
        loads++;
        let sum = 0;
        for (const id of ids) sum += (await rowsOf(app.pool, product(id)))[0]?.price ?? 0;
        return sum;
      },
      { name: 'total', inheritTags: true },
    );
    for (let i = 0; i < 4; i++) await total();
    return async (write) => {
      const before = loads;
      await app.pool.query(write);
      return [await total(), loads - before];
    };
  }

  it('depends on the rows that it read', async () => {
    const after = await wrapped(await startWatched(), [1, 2]);
    expect(await after('update products set price = 0 where id = 3')).toEqual([30, 0]);
    expect(await after('update products set price = 0 where id = 2')).toEqual([10, 1]);
  });

  it('falls back to the table when it has read many', async () => {
    const app = await startWatched();
    const after = await wrapped(
      app,
      Array.from({ length: 300 }, (_, i) => i),
    );
    expect(await after('update reviews set stars = 1')).toEqual([60, 0]);
    expect(await after('update products set price = 0 where id = 2')).toEqual([40, 1]);
    expect(app.cache.errors).toEqual([]);
  });
});
