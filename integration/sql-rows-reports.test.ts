// How the row triggers' reports reach the writer, and what a write drops when they do not.
import pg from 'pg';
import { cachePool } from 'tidemark/sql';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startPgBouncer } from '../scripts/servers.mjs';
import { during } from './support';
import { inTransaction, product, reviewsOf, startStore, TABLES } from './support/rows';
import { checkOut, rowsOf } from './support/sql';

const { postgres, plain, startWatched, droppedBy } = await startStore();

const PRODUCTS = { one: product(1), two: product(2), absent: product(9) };

describe('a transaction', () => {
  it('drops its rows at its commit, and none after a rollback', async () => {
    const app = await startWatched();
    const write = 'update products set price = price + 1 where id = 1';
    expect(await droppedBy(app, PRODUCTS, () => inTransaction(app.pool, write, 'rollback'))).toEqual([]);
    const withSavepoint = [
      write,
      'savepoint s',
      'insert into products values (8)',
      'rollback to s',
      'insert into products values (9)',
    ];
    expect(await droppedBy(app, PRODUCTS, () => inTransaction(app.pool, ...withSavepoint, 'commit'))).toEqual(
      ['one', 'absent'],
    );
  });

  it.each([['commit'], ['set constraints all immediate', 'commit']])(
    'hears what a deferred trigger writes at %s',
    async (...end) => {
      await plain.query(`
      create function reprice() returns trigger language plpgsql as $$
        begin update products set price = price + 1 where id = new.product_id; return null; end $$;
      create constraint trigger reprice after insert on reviews initially deferred for each row execute function reprice()`);
      const app = await startWatched();
      expect(
        await droppedBy(app, PRODUCTS, () =>
          inTransaction(app.pool, 'insert into reviews values (9, 2)', ...end),
        ),
      ).toEqual(['two']);
    },
  );

  it('drops whole tables if the uncached pool commits it', async () => {
    const app = await startWatched(TABLES, {}, { max: 1 });
    async function write() {
      await inTransaction(app.pool, 'update products set price = 0 where id = 1');
      await app.raw.query('commit');
      await expect.poll(async () => (await rowsOf(app.pool, product(1)))[0].price).toBe(0);
    }
    expect(await droppedBy(app, { two: product(2) }, write)).toEqual(['two']);
  });

  it('stops naming the rows of a table after 200, and goes on for its other tables', async () => {
    const app = await startWatched();
    const selects = { ...PRODUCTS, reviews: reviewsOf(1), others: reviewsOf(2) };
    const insert = (count) => `insert into reviews (product_id) select 2 from generate_series(1, ${count})`;
    expect(await droppedBy(app, selects, insert(200))).toEqual(['others']);
    await app.watcher.flush();
    const write = () =>
      inTransaction(app.pool, insert(5000), 'update products set price = 0 where id = 1', 'commit');
    expect(await droppedBy(app, selects, write)).toEqual(['one', 'reviews', 'others']);
    expect((await app.watcher.status()).backlog).toBe(202);
  });
});

describe('a statement in doubt', () => {
  const selects = { ...PRODUCTS, reviews: reviewsOf(1), unwatched: 'table users' };
  const define = (body) =>
    plain.query(`create function run() returns void language plpgsql as $$ begin ${body}; end $$`);

  it('drops only the reported rows, and the tables that report none', async () => {
    await define('update products set price = 0 where id = 2');
    const app = await startWatched();
    expect(await droppedBy(app, selects, 'select run()')).toEqual(['two', 'unwatched']);
  });

  it("is not put in doubt by another session's temporary table", async () => {
    await define('update products set price = 0 where id = 2');
    const [app, other] = [await startWatched(), await checkOut(plain)];
    const write = () =>
      other
        .query('create temporary table scratch (id serial primary key)')
        .then(() => app.pool.query('select run()'));
    expect(await droppedBy(app, selects, write)).toEqual(['two', 'unwatched']);
  });

  it('drops everything if it switched a trigger off for a while', async () => {
    await define(`alter table products disable trigger user; update products set price = 0 where id = 2;
      execute (select string_agg('alter table products enable always trigger ' || tgname, ';') from pg_trigger
        where tgrelid = 'products'::regclass and not tgisinternal)`);
    const app = await startWatched();
    expect(await droppedBy(app, selects, 'select run()')).toEqual(Object.keys(selects));
  });

  it('drops everything if a trigger was switched off from elsewhere, also behind a trigger of the application', async () => {
    await plain.query(`
      create function reprice() returns trigger language plpgsql as $$ begin update products set price = 0; return null; end $$;
      create trigger reprice after insert on reviews for each row execute function reprice()`);
    const app = await startWatched();
    const write = () =>
      plain
        .query('alter table products disable trigger user')
        .then(() => app.pool.query('insert into reviews values (9, 3)'));
    expect(await droppedBy(app, selects, write)).toEqual(Object.keys(selects));
  });
});

describe('silence', () => {
  it.each([
    ['products', 'update products set price = 0 where id = 1'],
    ['reviews', 'delete from products where id = 1'],
  ])('of %s, whose trigger is switched off, drops the whole table', async (table, statement) => {
    const app = await startWatched();
    const write = () =>
      plain.query(`alter table ${table} disable trigger user`).then(() => app.pool.query(statement));
    expect(await droppedBy(app, { products: product(2), reviews: reviewsOf(2) }, write)).toEqual([table]);
  });

  it('of a query object, whose text has no marker, drops the whole table', async () => {
    const app = await startWatched();
    const write = () => app.pool.query(new pg.Query('update products set price = 0 where id = 1'));
    expect(await droppedBy(app, PRODUCTS, write)).toEqual(['one', 'two', 'absent']);
  });

  it('is not assumed of an insert whose rows all went in', async () => {
    const app = await startWatched();
    expect(
      await droppedBy(app, PRODUCTS, 'insert into products values (8), (9) on conflict do nothing'),
    ).toEqual(['absent']);
  });
});

it('names the rows of a prepared statement, whose name the uncached pool can use too', async () => {
  const app = await startWatched(TABLES, {}, { max: 1 });
  const reprice = { name: 'reprice', text: 'update products set price = price + 1 where id = $1' };
  expect(await droppedBy(app, PRODUCTS, { ...reprice, values: [1] })).toEqual(['one']);
  expect(await droppedBy(app, PRODUCTS, { name: 'reprice', values: [2] })).toEqual(['two']);
  await app.raw.query({ ...reprice, values: [3] });
  expect(await droppedBy(app, PRODUCTS, { ...reprice, values: [1] })).toEqual(['one']);
  await expect(app.pool.query({ name: 'reprice', text: 'delete from reviews' })).rejects.toThrow(
    'must be unique',
  );
});

it('keeps prepared writes apart by their names, as pg does', async () => {
  const client = await checkOut((await startWatched()).pool);
  const text = 'update products set price = 1 where id = 1 returning *';
  await client.query({ name: 'first', text });
  await client.query('alter table products add stock int');
  expect((await client.query({ name: 'second', text })).rows[0]).toHaveProperty('stock');
  await expect(client.query({ name: 'first', text: 'delete from reviews' })).rejects.toThrow(
    'must be unique',
  );
});

it('hears reports through PgBouncer, with messages switched off', async () => {
  const app = await startWatched();
  await plain.query("alter database postgres set client_min_messages = 'error'");
  onTestFinished(() => plain.query('alter database postgres reset client_min_messages'));
  const bouncer = await during(startPgBouncer(postgres, 2));
  const pool = cachePool(new pg.Pool({ connectionString: bouncer.url }), app.cache);
  await pool.query(product(3));
  const write = () =>
    Promise.all(
      [1, 1, 9, 9].map((id, i) =>
        pool.query('insert into products values ($1) on conflict (id) do update set price = $2', [id, i]),
      ),
    );
  expect(await droppedBy(app, PRODUCTS, write).finally(() => pool.end())).toEqual(['one', 'absent']);
});

it("shows no client a report, and passes the application's own notices on", async () => {
  await plain.query(
    "create function greet() returns void language plpgsql as $$ begin raise info 'hello'; update products set price = 0; end $$",
  );
  const app = await startWatched();
  await app.pool.query(product(1));
  for (const pool of [app.pool, plain]) {
    const [client, notices] = [await checkOut(pool), []];
    await client.on('notice', ({ message }) => notices.push(message)).query('select greet()');
    expect(notices).toEqual(['hello']);
  }
});
