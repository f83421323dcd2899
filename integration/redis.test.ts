import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { Redis } from 'ioredis';
import { chain, memory } from 'tidemark';
import { redis, redisBus } from 'tidemark/redis';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startRedis, startServer } from '../scripts/servers.mjs';
import { coded, collect, failure, open } from '../test/support';
import { cachingResumes, command, during } from './support';
import { faultSuite } from './support/faults';
import { startProxy } from './support/proxy';

faultSuite('redis', startRedis, redis);

const showsSecret = (errors) => inspect(errors, { depth: 10 }).includes('secret');

it('takes addresses with credentials, a database and IPv6, or options', async () => {
  const { port } = await during(startRedis('--bind', '127.0.0.1', '::1', '--requirepass', 'p@ss/w%rd'));
  await open({ storage: redis(`redis://:p%40ss%2Fw%25rd@[::1]:${port}/2`) }).set('k', 1);
  const reads = [
    redis(` default:p@ss/w%rd@localhost:${port}/2 `),
    redis({ host: '::1', port, password: 'p@ss/w%rd', db: 2 }),
    redis(`127.0.0.1:${port}`, { password: 'p@ss/w%rd' }),
  ].map((storage) => open({ storage, failOpen: false }).get('k'));
  expect(await Promise.all(reads)).toEqual([1, 1, undefined]);
});

it('refuses a database that the server lacks, rather than use another', async () => {
  const server = await during(startRedis());
  expect(await failure(() => open({ storage: redis(`${server.address}/99`) }).set('k', 1))).toEqual(
    coded('WRITE_FAILED', /DB index/),
  );
  expect(await command(server, 'dbsize')).toBe(0);
});

it.each([':not-the-secret@', ''])('reports a wrong or missing password (%s)', async (credentials) => {
  const server = await during(startRedis('--requirepass', 'secret'));
  const cache = open({ storage: redis(`${credentials}${server.address}`) });
  expect(await cache.getOrLoad('k', () => 1)).toBe(1);
  expect([cache.errors, showsSecret(cache.errors)]).toEqual([
    [coded('TIER_FAILED', /Check the user name/)],
    false,
  ]);
});

it('works over TLS, as a user with only the commands that the manual lists', async () => {
  const [, rules] = /^ACL SETUSER app on >\S+ (.*)$/m.exec(readFileSync('docs/reference/redis.md', 'utf8'));
  const server = await during(
    startServer({
      command: 'redis-server',
      ready: /ready to accept/i,
      args(port, dir) {
        const request =
          'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
        execFileSync('openssl', request.split(' '), { cwd: dir, stdio: 'ignore' });
        const tls = `--port 0 --tls-port ${port} --tls-cert-file cert --tls-key-file key --tls-auth-clients no`;
        return `--bind 127.0.0.1 ${tls} --user default off --user app on >secret ${rules}`.split(' ');
      },
    }),
  );
  const url = `rediss://app:secret@${server.address}`;
  const tls = { ca: readFileSync(join(server.dir, 'cert')) };
  const cache = open({ storage: chain(memory(), redis(url, { tls })), bus: redisBus(url, { tls }) });
  await cachingResumes(cache);
  await Promise.all([cache.namespace('n').set('k', 1), cache.increment('count'), cache.ping()]);
  await cache.clear();
  expect(cache.errors).toEqual([]);
  expect((await open({ storage: redis(url) }).ping())[0].error).toEqual(coded('TIER_FAILED', /self.signed/));
});

it('reports a read-only replica, and recovers when it is promoted', async () => {
  const primary = await during(startRedis());
  const replica = await during(startRedis('--replicaof', '127.0.0.1', primary.port));
  const cache = open({ storage: redis(replica.address) });
  expect(await cache.getOrLoad('k', () => 'secret')).toBe('secret');
  expect([cache.errors, showsSecret(cache.errors)]).toEqual([[coded('TIER_FAILED', /is a replica/)], false]);
  expect(await failure(() => cache.delete('k'))).toEqual(coded('INVALIDATION_FAILED', /is a replica/));
  await command(replica, 'replicaof', 'no', 'one');
  await cachingResumes(cache);
});

it('reports a full server, and still reads and deletes', async () => {
  const server = await during(startRedis());
  const cache = open({ storage: redis(server.address) });
  await cache.setMany([...'ab'].map((key) => ({ key, value: 'old' })));
  await command(server, 'config', 'set', 'maxmemory', 1);
  const error = await failure(() => cache.set('a', 'secret'));
  expect([error, showsSecret(error)]).toEqual([coded('WRITE_FAILED', /Redis is full/), false]);
  expect(await cache.getMany(['a', 'b'])).toEqual([undefined, 'old']);
  await cache.delete('b');
  expect(await cache.getOrLoad('b', () => 'loaded')).toBe('loaded');
});

it('replaces a foreign key of another type', async () => {
  const server = await during(startRedis());
  await command(server, 'hset', 'tidemark:k|k', 'field', 1);
  const cache = open({ storage: redis(server.address) });
  expect([await cache.getOrLoad('k', () => 1), await cache.get('k')]).toEqual([1, 1]);
});

it('recovers from a flushed script cache without an error', async () => {
  const server = await during(startRedis());
  const cache = open({ storage: redis(server.address) });
  await cache.set('k', 1);
  await command(server, 'script', 'flush');
  await cache.set('k', 2);
  expect([await cache.get('k'), cache.errors]).toEqual([2, []]);
});

it('uses one command for a grouped hit and one for an invalidation, and never KEYS or FLUSH', async () => {
  const server = await during(startRedis());
  const cache = open({ storage: redis(server.address) });
  async function commandsOf(run) {
    await command(server, 'config', 'resetstat');
    await run();
    const stats = await command(server, 'info', 'commandstats');
    return stats.match(/(?<=cmdstat_)(?!config|hello|client|info)\w+:calls=\d+/g).sort();
  }
  await cache.namespace('a', 'b').set('k', 1);
  expect(await commandsOf(() => cache.namespace('a', 'b').getOrLoad('k', () => 2))).toEqual(['mget:calls=1']);
  expect(await commandsOf(() => cache.delete('a', 'k'))).toEqual(['del:calls=1']);
  expect(await commandsOf(() => cache.clear())).toEqual(['del:calls=2', 'scan:calls=3']);
});

it('fails a delete that too few replicas confirm', async () => {
  const primary = await during(startRedis('--repl-diskless-sync-delay', 0));
  const replica = await during(startRedis('--replicaof', '127.0.0.1', primary.port));
  const cache = open({ storage: redis(primary.address, { wait: { replicas: 1, timeout: '500ms' } }) });
  await cache.setMany([...'ab'].map((key) => ({ key, value: 1 })));
  await expect.poll(() => command(replica, 'dbsize')).toBe(2);
  await expect.poll(() => failure(() => cache.delete('a'))).toBe('no failure');
  expect(await command(replica, 'dbsize')).toBe(1);
  replica.freeze();
  expect(await failure(() => cache.delete('b'))).toEqual(coded('INVALIDATION_FAILED', /0 of 1 replicas/));
  replica.thaw();
  await expect.poll(() => cache.stats().pendingInvalidations).toBe(0);
});

describe("the user's own client", () => {
  function own(port, options) {
    const client = new Redis({ host: '127.0.0.1', port, ...options }).on('error', () => {});
    onTestFinished(() => client.disconnect());
    return client;
  }

  it.each([
    [{ enableOfflineQueue: false, maxRetriesPerRequest: 0 }, 1],
    [{ enableAutoPipelining: true }, 2],
  ])('with %o makes %i connections, honours keyPrefix, and stays open', async (options, connections) => {
    const proxy = await during(startProxy((await during(startRedis())).port));
    const client = own(proxy.port, { keyPrefix: 'app*:', ...options });
    const cache = open({ storage: redis(client) });
    await cache.setMany([...'ab'].map((key) => ({ key, value: 1 })));
    await cache.deleteByPrefix('a');
    expect([await collect(cache.keys()), proxy.links.size]).toEqual([['b'], connections]);
    await cache.close();
    expect(await client.keys('*')).toEqual(['app*:tidemark:k|b']);
  });

  it('does not replay a write, though its settings would', async () => {
    const server = await during(startRedis());
    const proxy = await during(startProxy(server.port));
    const storage = redis(own(proxy.port));
    onTestFinished(() => storage.close());
    await storage.deleteMany(['k']);
    await expect.poll(() => [...proxy.links].every(({ sent }) => /info/i.test(sent))).toBe(true);
    await storage.setMany([{ key: 'warm-up', value: Buffer.of(0), ttl: 60_000 }]);
    proxy.mode = 'reset';
    await expect(storage.setMany([{ key: 'k', value: Buffer.of(1), ttl: 60_000 }])).rejects.toThrow();
    expect(await command(server, 'del', 'k')).toBe(1);
    await expect.poll(() => storage.getMany(['k'])).toEqual([undefined]);
  });
});
