import pg from 'pg';
import { redis } from 'tidemark/redis';
import { afterAll, beforeEach, expect, it } from 'vitest';
import { startPostgres, startRedis } from '../scripts/servers.mjs';
import { fleet, gatedLoader } from '../test/support';

const servers = await Promise.all([startPostgres(), startRedis()]);
const pool = new pg.Pool({ connectionString: servers[0].url });
afterAll(() => pool.end().then(() => Promise.all(servers.map((server) => server.stop()))));
beforeEach(() => pool.query("drop table if exists users; create table users as select 'old' as name"));

const nameOn = async (connection) => (await connection.query('select name from users')).rows[0].name;
const find = (cache, connection = pool) =>
  cache.namespace('users').getOrLoad('name', () => nameOn(connection));

/** Updates and invalidates, runs `during`, and ends as told. */
function rename(cache, during, ending) {
  return cache.transaction(async () => {
    const connection = await pool.connect();
    try {
      await connection.query("begin; update users set name = 'new'");
      await cache.invalidate('users');
      await during(connection);
      await connection.query(ending);
    } finally {
      connection.release();
    }
  });
}

function twoProcesses() {
  const spawn = fleet(() => redis(servers[1].address));
  return [spawn(), spawn()];
}

it('shows the new row after the commit, though someone read the old one before it', async () => {
  const [writer, reader] = twoProcesses();
  await rename(
    writer,
    async () => expect([await find(reader), await find(reader)]).toEqual(['old', 'old']),
    'commit',
  );
  expect([await find(reader), await find(writer)]).toEqual(['new', 'new']);
});

it('stores nothing from a read that began before the commit and ends after it', async () => {
  const [writer, reader] = twoProcesses();
  const slow = gatedLoader('old');
  const reads = [];
  await rename(
    writer,
    () => reads.push(reader.namespace('users').getOrLoad('name', slow)) && slow.entered,
    'commit',
  );
  slow.release();
  expect([await reads[0], await find(reader)]).toEqual(['old', 'new']);
});

it('shows a row that is rolled back to nobody else', async () => {
  const [writer, reader] = twoProcesses();
  await rename(
    writer,
    async (connection) =>
      expect([await find(writer, connection), await find(reader)]).toEqual(['new', 'old']),
    'rollback',
  );
  expect([await find(reader), await find(writer)]).toEqual(['old', 'old']);
});

it('invalidates after a commit that went through but reported an error', async () => {
  const [writer, reader] = twoProcesses();
  await expect(rename(writer, () => find(reader), 'commit; select 1 / 0')).rejects.toThrow(
    'division by zero',
  );
  expect(await find(reader)).toBe('new');
});
