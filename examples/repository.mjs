// A repository on a real SQL database, behind Tidemark.
//
//   npm run demo
//   npm run demo -- --memcached 127.0.0.1:11211 --redis redis://127.0.0.1:6379
import { randomUUID } from 'node:crypto';
import { parseArgs } from 'node:util';
import { PGlite } from '@electric-sql/pglite';
import { chain, createCache, memory, withBypass } from 'tidemark';

const { values: given } = parseArgs({
  options: { memcached: { type: 'string' }, redis: { type: 'string' } },
});
const tiers = [];
if (given.memcached) tiers.push((await import('tidemark/memcached')).memcached(given.memcached));
if (given.redis) tiers.push((await import('tidemark/redis')).redis(given.redis));
if (tiers.length === 0) tiers.push(memory());

const db = new PGlite();
await db.exec(`
  create table users (id int primary key, name text not null, active boolean not null);
  insert into users values (1, 'amber', true), (2, 'birch', true), (3, 'cedar', true), (4, 'dune', false);
`);
let queries = 0;
async function select(sql, ...params) {
  queries++;
  return (await db.query(sql, params)).rows;
}

// The database is new on each run, so the prefix is too.
const cache = createCache({
  storage: chain(...tiers),
  prefix: `demo-${randomUUID()}`,
  ttl: '5m',
  timeout: '2s',
});
const lists = cache.namespace('users');

// Lists hold ids and belong to the namespace. Rows have a key each, so that a write drops only one.
const users = {
  async findMany(ids) {
    return cache.getOrLoadMany(
      ids.map((id) => `user:${id}`),
      async (keys) => {
        const rows = await select(
          'select * from users where id = any($1)',
          keys.map((key) => Number(key.slice(5))),
        );
        return new Map(rows.map((row) => [`user:${row.id}`, row]));
      },
    );
  },
  async listByStatus(active) {
    const ids = await lists.getOrLoad(`active:${active}`, async () => {
      const rows = await select('select id from users where active = $1 order by id', active);
      return rows.map((row) => row.id);
    });
    return users.findMany(ids);
  },
  async deactivate(id) {
    await db.query('update users set active = false where id = $1', [id]);
    await cache.delete(`user:${id}`, 'users');
  },
};

async function show(label, read) {
  const before = queries;
  const names = (await read()).map((user) => user.name).join(', ');
  console.log(`  ${label.padEnd(26)}${names.padEnd(22)}queries: ${queries - before}`);
  return queries - before;
}

const health = await cache.ping();
for (const { error } of health) if (error) console.error(error.message);
if (health.every(({ ok }) => ok)) {
  console.log(`Tiers: ${health.map(({ tier }) => tier).join(', ')}\n\nReads are cached`);
  const cold = await show('active, first read', () => users.listByStatus(true));
  await show('inactive, first read', () => users.listByStatus(false));
  const warm = await show('active, 100 more reads', async () => {
    return (await Promise.all(Array.from({ length: 100 }, () => users.listByStatus(true))))[99];
  });
  console.log(`  Queries saved: ${100 * cold - warm}\n\nOne delete drops a row and every list`);
  await users.deactivate(2);
  await show('active', () => users.listByStatus(true));
  await show('inactive', () => users.listByStatus(false));

  console.log('\nA bypass recomputes a row that changed behind the cache');
  await db.query("update users set name = 'aspen' where id = 1");
  await show('cached', () => users.findMany([1]));
  await show('under the bypass', () => withBypass('read', () => users.findMany([1])));
  await show('cached again', () => users.findMany([1]));
} else {
  process.exitCode = 1;
}

await cache.close();
await db.close();
