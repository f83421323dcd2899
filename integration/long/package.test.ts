import { cpSync, existsSync, readdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { startMemcached, startPostgres, startRedis } from '../../scripts/servers.mjs';
import { filesIn, tempFolder } from '../../test/support';
import { pages } from '../../test/support/manual';
import { during } from '../support';
import { lend, manifest, pack, tool } from '../support/package';
import { examplesOf, node, run } from '../support/run';

const EXPORTS = {
  tidemark: [
    'TidemarkError',
    'chain',
    'createCache',
    'inProcessBus',
    'json',
    'memory',
    'msgpack',
    'raw',
    'withBypass',
  ],
  'tidemark/drizzle': ['withCache'],
  'tidemark/file': ['file'],
  'tidemark/postgres': ['postgres'],
  'tidemark/s3': ['s3'],
  'tidemark/sql': [
    'cacheDriver',
    'cachePool',
    'explainQuery',
    'prismaContext',
    'queryStats',
    'triggerSql',
    'watchTables',
  ],
  'tidemark/streams': ['streams'],
  'tidemark/gcp-pubsub': ['pubsubBus', 'pubsubPushBus'],
  'tidemark/keyv': ['keyvStore'],
  'tidemark/nestjs': ['Cached', 'CachedRoute', 'Invalidates', 'TIDEMARK_CACHE', 'TidemarkModule'],
  'tidemark/typeorm': ['entitiesOf'],
  'tidemark/otel': ['instrument'],
  'tidemark/memcached': ['memcached'],
  'tidemark/redis': ['redis', 'redisBus'],
  'tidemark/testing': ['storageConformance'],
};

const TSC_FLAGS = ['--noEmit', '--strict', '--module', 'node16', '--target', 'es2022'];

const { tarball, gitUrl, project } = await pack();
const [example] = examplesOf('docs/guides/start.md');
const [commonJsLine, esModuleLine] = [
  ...readFileSync('docs/guides/install.md', 'utf8').matchAll(/^npx (esbuild [^`]*)\n```/gm),
].map(([, line]) => line);
const asCommonJs = (code) =>
  `${code.replace(/^import (.*) from (.*);$/m, 'const $1 = require($2);\n(async () => {')}})();`;

it('is clean under publint and arethetypeswrong', async () => {
  expect(await run(tool('publint'), ['--strict', tarball])).toContain('All good');
  expect(await run(tool('attw'), ['--no-definitely-typed', tarball])).toContain('No problems found');
});

const lockedIn = (folder) =>
  Object.entries(JSON.parse(readFileSync(join(folder, 'package-lock.json'), 'utf8')).packages);

it('names no registry in its lock files', () => {
  // Only a link to a folder of this checkout may say where it comes from.
  const isLocal = ({ link, resolved }) => link && resolved.startsWith('..');
  for (const folder of ['.', 'bench', 'integration'])
    expect(lockedIn(folder).filter(([, entry]) => 'resolved' in entry && !isLocal(entry))).toEqual([]);
});

it("keeps the integration tests' packages out of the lock file that a git install follows", () => {
  const { dependencies } = JSON.parse(readFileSync('integration/package.json', 'utf8'));
  const own = Object.keys(dependencies).filter((name) => !dependencies[name].startsWith('file:'));
  expect(lockedIn('.').filter(([path]) => own.includes(path.replace('node_modules/', '')))).toEqual([]);
});

it("installs from a fresh clone by the README's line", { timeout: 300_000 }, async () => {
  const [clone, cwd] = [tempFolder(), await project()];
  await run('git', ['clone', gitUrl.replace('git+', ''), clone]);
  const [line] = /^npm install .*npm pack.*$/m.exec(readFileSync('README.md', 'utf8'));
  await run('sh', ['-c', line.replace('/path/to/tidemark', clone)], { cwd });
  expect(await node(['--input-type=module', '-e', example.code], { cwd })).toBe(example.output);
});

describe.each([
  ['tarball', tarball],
  ['git', gitUrl],
])('installed from %s', (_, spec) => {
  let cwd = '';
  beforeAll(async () => {
    cwd = await project(spec, '@types/node@20');
  }, 600_000);

  it("runs the manual's first example by import and by require", async () => {
    expect(await node(['--input-type=module', '-e', example.code], { cwd })).toBe(example.output);
    expect(await node(['-e', asCommonJs(example.code)], { cwd })).toBe(example.output);
  });

  it('has types for both', async () => {
    const [imports, ...body] = example.code.split('\n');
    const typed = `${imports}
      import { memcached } from 'tidemark/memcached';
      import { redis } from 'tidemark/redis';
      export async function main() {
        ${body.join('\n')}
        const ids: number[] = await findActive();
        const names: (string | undefined)[] = await cache.getOrLoadMany(['a'], (keys) => new Map(keys.map((key) => [key, key])));
        const renewed: number = await cache.getOrLoad('k', (context) => (context.etag ? context.notModified() : 1));
        // @ts-expect-error: the type comes from the loader
        const text: string = await cache.getOrLoad('k', () => 1);
        // @ts-expect-error: a miss is undefined
        const count: number = await cache.get<number>('k');
        // @ts-expect-error: a misspelt option
        createCache({ tll: 1 });
        const find = cache.wrap(async (id: number, name?: string) => ({ id, name }), { name: 'find', namespaces: (id) => [id.toFixed()] });
        const id: number = (await cache.transaction(() => find.refresh(1))).id;
        // @ts-expect-error: the arguments are the function's
        await find('1');
        cache.wrap(async (email: string) => (email ? { id: 1 } : undefined), { name: 'tagged', tags: (user, email) => [user.id.toFixed(), email] });
        await using scoped = createCache({ label: (key) => key });
        await scoped.namespace('n').invalidate();
        cache.subscribe((event) => event.type === 'miss' && event.reason === 'invalidated');
        return [id, ids, names, renewed, text, count, memcached, redis];
      }`;
    for (const file of ['typed.mts', 'typed.cts']) writeFileSync(join(cwd, file), typed);
    expect(await run(tool('tsc'), [...TSC_FLAGS, 'typed.mts', 'typed.cts'], { cwd })).toBe('');
  });

  it('has the command', async () => {
    const { address } = await during(startRedis());
    const output = await run('npx', ['--no', 'tidemark', 'ping', '--json', '--redis', address], { cwd });
    expect(JSON.parse(output)).toMatchObject({ tier: 'redis', ok: true });
  });

  it('has source maps that lead to its own copy of the source', async () => {
    const home = realpathSync(join(cwd, 'node_modules/tidemark'));
    const maps = filesIn(join(home, 'dist')).filter((path) => path.endsWith('.map'));
    const sources = maps.flatMap((map) =>
      JSON.parse(readFileSync(map, 'utf8')).sources.map((source) => join(dirname(map), source)),
    );
    expect(sources.filter((source) => !existsSync(source))).toEqual([]);
    const program =
      "try { require('tidemark').createCache({ tll: 1 }) } catch ({ stack }) { console.log(stack) }";
    const stack = await node(['--enable-source-maps', '-e', program], { cwd });
    expect(sources).toContain(/\((.*\.ts):\d+:\d+\)/.exec(stack)?.[1]);
  });

  it('has the manual, and every file that it links to', () => {
    const home = join(cwd, 'node_modules/tidemark');
    const list = (folder) => readdirSync(folder, { recursive: true }).sort();
    expect(list(join(home, 'docs'))).toEqual(list('docs'));
    const targets = pages.flatMap((page) =>
      [...readFileSync(join(home, page), 'utf8').matchAll(/\]\(([\w./-]+)(?:#[\w-]+)?\)/g)].map(([, file]) =>
        join(dirname(page), file),
      ),
    );
    expect(targets).toContain('docs/promise.md');
    expect(targets.filter((target) => !existsSync(join(home, target)))).toEqual([]);
  });

  /** Writes an application that uses both clients and the SQL parser. It prints a row, its hits and its errors. */
  async function writeSqlApp(): Promise<void> {
    const [memcached, redis, { url }] = await Promise.all(
      [startMemcached(), startRedis(), startPostgres()].map(during),
    );
    const app = `
      import pg from 'pg';
      import { chain, createCache } from 'tidemark';
      import { memcached } from 'tidemark/memcached';
      import { redis } from 'tidemark/redis';
      import { cachePool } from 'tidemark/sql';
      const codes = new Set();
      // The parser's own loader would print here if it looked for a file.
      console.error = console.log;
      const storage = chain(memcached('${memcached.address}'), redis('${redis.address}'));
      const cache = createCache({ storage, timeout: '20s', onError: ({ code }) => codes.add(code) });
      const pool = cachePool(new pg.Pool({ connectionString: '${url}' }), cache);
      (async () => {
        for (const text of ['create table t as select 1 as n', 'table t']) await pool.query(text);
        console.log((await pool.query('table t')).rows[0].n, cache.stats().hits, ...codes);
        await pool.query('drop table t');
        await pool.end();
        await cache.close();
      })();`;
    writeFileSync(join(cwd, 'app.mjs'), app);
  }

  /** Runs an esbuild line, and returns the path of a copy of its bundle in a folder without node_modules. */
  async function bundle(line: string): Promise<string> {
    const env = { PATH: `${tool('')}:${process.env.PATH}`, NODE_PATH: resolve('node_modules') };
    await run('sh', ['-c', line], { cwd, env });
    const [, outfile] = /--outfile=(\S+)/.exec(line);
    const alone = join(tempFolder(), basename(outfile));
    cpSync(join(cwd, outfile), alone);
    return alone;
  }

  it.each([
    ['CommonJS', commonJsLine],
    ['ES module', esModuleLine],
    ['CommonJS, --external:libpg-query', `${commonJsLine} --external:libpg-query`],
  ])("caches queries in a bundle made with the manual's esbuild line: %s", async (_, line) => {
    await writeSqlApp();
    expect(await node([await bundle(line)])).toBe('1 1\n');
  });

  it('reports a parser that cannot load, and runs queries uncached', async () => {
    await writeSqlApp();
    const app = await bundle(commonJsLine);
    // pg probes `Response`, which loads Node's own fetch, and that crashes without WebAssembly.
    const withoutFetch = '--import=data:text/javascript,delete globalThis.Response';
    // Without WebAssembly the parser throws at once. With too little memory for it, a promise rejects later.
    for (const flag of ['--jitless', '--wasm-max-mem-pages=16'])
      expect(await node([withoutFetch, flag, app])).toBe('1 0 UNSUPPORTED\n');
  });

  it('loads no network client with the main entry point', async () => {
    const loaded = await node(['-p', "require('tidemark'), Object.keys(require.cache).join()"], { cwd });
    expect([loaded.includes('msgpack'), /ioredis|memjs|libpg-query/.test(loaded)]).toEqual([true, false]);
  });

  it('gives import and require the same exports at each entry point', async () => {
    // The optional peers come from this checkout, after the tests above have run without them.
    lend(cwd, ...Object.keys(manifest.peerDependenciesMeta), 'drizzle-orm', 'keyv', 'keyv6', '@types/pg');
    const subpaths = Object.keys(manifest.exports).filter((path) => !path.endsWith('.json'));
    const program = `Promise.all(${JSON.stringify(subpaths)}.map(async (path) => {
      const name = 'tidemark' + path.slice(1);
      const [imported, required] = [await import(name), require(name)];
      return [name, Object.keys(required).filter((key) => required[key] === imported[key]).sort()];
    })).then((all) => console.log(JSON.stringify(Object.fromEntries(all))))`;
    expect(JSON.parse(await node(['-e', program], { cwd }))).toEqual(EXPORTS);
  });

  it("has types that fit the peers' own", async () => {
    const typed = `
      import { drizzle } from 'drizzle-orm/node-postgres';
      import { integer, pgTable } from 'drizzle-orm/pg-core';
      import Keyv, { type KeyvStoreAdapter } from 'keyv';
      import { Keyv as Keyv6 } from 'keyv6';
      import { createCache } from 'tidemark';
      import { withCache } from 'tidemark/drizzle';
      import { keyvStore } from 'tidemark/keyv';
      import { instrument } from 'tidemark/otel';
      import { S3Client } from '@aws-sdk/client-s3';
      import { Pool } from 'pg';
      import { file } from 'tidemark/file';
      import { postgres } from 'tidemark/postgres';
      import { s3 } from 'tidemark/s3';
      import { streams } from 'tidemark/streams';
      import { cachePool, explainQuery, queryStats, watchTables } from 'tidemark/sql';
      const cache = createCache({ storage: postgres(new Pool()) });
      export const type: Promise<string | undefined> = streams(cache, { hot: file('.'), cold: s3({ client: new S3Client(), bucket: 'b' }) })
        .getOrLoad('k', async () => ({ body: new Blob([]).stream(), meta: { type: 'text' } }))
        .then((result) => result?.meta.type);
      export const pool: Pool = cachePool(new Pool(), cache, { tables: (name) => name !== 'jobs', ttl: '1m' });
      export const saved: number = queryStats(pool)[0].timeSaved;
      export const pins: Promise<string[] | undefined> = explainQuery(pool, '').then(({ tables }) => tables?.[0].pinnedBy);
      export const backlog: Promise<number> = watchTables(pool, cache, { tables: ['t'], rows: true }).then(async (watcher) => (await watcher.status()).backlog);
      const store: KeyvStoreAdapter = keyvStore(cache);
      export const rows: PromiseLike<{ id: number | null }[]> = withCache(drizzle(''), cache).select().from(pgTable('t', { id: integer() }));
      export const rest = [new Keyv({ store }), new Keyv6({ store: keyvStore(cache, { fence: false }) }), instrument(cache)];`;
    for (const file of ['peers.mts', 'peers.cts']) writeFileSync(join(cwd, file), typed);
    expect(await run(tool('tsc'), [...TSC_FLAGS, '--skipLibCheck', 'peers.mts', 'peers.cts'], { cwd })).toBe(
      '',
    );
  });
});
