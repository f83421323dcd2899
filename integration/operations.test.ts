// Runs the shell commands of docs/operations/command.md against a live cache with memory in front.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { chain, createCache, memory } from 'tidemark';
import { memcached } from 'tidemark/memcached';
import { redis, redisBus } from 'tidemark/redis';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { startMemcached, startRedis } from '../scripts/servers.mjs';
import { cachingResumes, command } from './support';
import { run } from './support/run';

const [server, front] = await Promise.all([startRedis(), startMemcached()]);
const cwd = mkdtempSync(join(tmpdir(), 'tidemark-'));
afterAll(async () => {
  rmSync(cwd, { recursive: true });
  await Promise.all([server.stop(), front.stop()]);
});

const page = readFileSync('docs/operations/command.md', 'utf8');
const blocks = [...page.matchAll(/^```sh\n([\s\S]*?)^```/gm)].map(([, text]) =>
  text.replaceAll('6379', server.port).replaceAll('11211', front.port),
);
const [tour, withConfig, wrapped, byHand, inChain] = blocks;
const [address, ...steps] = tour.trim().split('\n');

function shell(script) {
  const tidemark = `tidemark() { "$NODE" "$MAIN" "$@"; }`;
  const env = {
    NODE: process.execPath,
    MAIN: resolve('dist/src/cli/main.js'),
    TIDEMARK_MEMCACHED: '',
    TIDEMARK_PREFIX: '',
  };
  return run('bash', ['-ec', [tidemark, address, script].join('\n')], { cwd, env });
}

/** Its memory keeps entries for an hour, so only the bus can explain a miss. */
async function application(versioning, ...between) {
  await command(server, 'flushall');
  const cache = createCache({
    storage: chain({ storage: memory(), ttl: '1h' }, ...between, redis(server.address)),
    bus: redisBus(server.address, { heartbeat: '1m' }),
    timeout: '5s',
    versioning,
  });
  onTestFinished(() => cache.close());
  await cachingResumes(cache);
  return cache;
}

it('every block and step of the page has a test here', () => {
  expect([blocks.length, steps.length]).toEqual([5, 5]);
});

it('the tour of the command', async () => {
  const cache = await application('recyclable');
  const users = cache.namespace('users', 'tenant:7');
  await users.setMany([
    { key: 'user:42', value: { name: 'Ada' } },
    { key: 'user:43', value: 'Bo' },
  ]);
  const [ping, keys, inspect, remove, invalidate] = steps;
  expect(await shell(ping)).toMatch(/^redis: ok/);
  expect(await shell(keys)).toContain('user:42\ttenant:7\tusers\n');
  expect(await shell(inspect)).toMatch(
    /^user:42 in tenant:7, users\n {2}redis: hit, .*\n {4}{ name: 'Ada' }\n$/,
  );
  await shell(remove);
  await expect.poll(() => users.getMany(['user:42', 'user:43'])).toEqual([undefined, 'Bo']);
  expect(page).toContain(`\`\`\`text\n${await shell(invalidate)}\`\`\``);
  await expect.poll(() => users.get('user:43')).toBeUndefined();
});

it('a config module', async () => {
  await (await application('recyclable')).namespace('users').set('user:42', 'Ada');
  writeFileSync(
    join(cwd, 'cache.mjs'),
    `import { createCache } from ${JSON.stringify(resolve('dist/src/index.js'))};
     import { redis } from ${JSON.stringify(resolve('dist/storage/redis/index.js'))};
     export const cache = createCache({ storage: redis('${server.address}') });`,
  );
  expect(await shell(withConfig)).toContain("'Ada'");
});

it('a wrapped function', async () => {
  const cache = await application('recyclable');
  await cache.wrap((id) => ({ id }), { name: 'getUser', namespaces: (id) => [`user:${id}`] })(42);
  await cache.wrap(() => [], { name: 'getUsers' })();
  expect(await shell(wrapped)).toMatch(/^getUser\(42\)\tuser:42\ngetUser\(42\) in user:42\n {2}redis: hit/);
});

describe.each(['recyclable', 'key-based'])('without Node, under %s versioning', (versioning) => {
  it('DEL empties Redis, and PUBLISH the memory', async () => {
    const users = (await application(versioning)).namespace('users');
    await users.set('a', 'old');
    const [del, publish] = byHand.split('\n');
    await shell(del);
    expect((await users.inspect('a')).map(({ state }) => state === 'hit')).toEqual([true, false]);
    await shell(publish);
    await expect.poll(() => users.getOrLoad('a', () => 'new')).toBe('new');
  });

  it('a plain key goes the same way, with every escape on the page', async () => {
    const cache = await application(versioning);
    await cache.set('%|,#{}\0é', 'old');
    const escapes = /as `(%25[^`]*)`/.exec(page)[1].replaceAll(' ', '');
    await shell(byHand.replaceAll('n|users', `k|${escapes}é`));
    await expect.poll(() => cache.get('%|,#{}\0é')).toBeUndefined();
  });

  it('a chain with memcached', async () => {
    const team = (await application(versioning, memcached(front.address))).namespace('team{a,b}');
    await team.set('a', 'old');
    expect(await shell(inChain)).toContain('DELETED');
    await expect.poll(() => team.getOrLoad('a', () => 'new')).toBe('new');
  });
});
