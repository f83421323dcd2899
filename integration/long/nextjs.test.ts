// Builds the application of docs/integrations/nextjs.md with the packed tarball, and runs it on real servers.
import { appendFileSync, cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import pg from 'pg';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { startPostgres, startRedis, startServer } from '../../scripts/servers.mjs';
import { tempFolder } from '../../test/support';
import { filesOn } from '../../test/support/manual';
import { command, during } from '../support';
import { pack } from '../support/package';
import { node } from '../support/run';

// Installed here, since Turbopack follows no link out of a project. Next takes 300 MB that no other test needs.
const PACKAGES = [
  'next@16.5.2',
  'react@19.3.1',
  'react-dom@19.3.1',
  'pg@8.23.1',
  'typescript@5.9.3',
  '@types/node@20.19.43',
  '@types/pg@8.23.1',
  '@types/react@19.3.4',
];
const NEXT = 'node_modules/next/dist/bin/next';
const TIMEOUT = 600_000;

// Left to its defaults, Next reports its use, and asks npm's registry about upgrades and about its own lock entries.
// `next dev` has one more version check, but only for a browser that opens the hot reload socket.
const OFFLINE_ENV = { NEXT_TELEMETRY_DISABLED: '1', NEXT_IGNORE_INCORRECT_LOCKFILE: '1' };
const OFFLINE_CONFIG = { experimental: { agentUpgrade: false } };
/** Vitest's NODE_ENV would override Next's. A build gets no server's address. */
const ENV = { ...OFFLINE_ENV, NODE_ENV: undefined, DATABASE_URL: undefined, REDIS_URL: undefined };

/** What every Next project has already. Next adds the rest of its TypeScript settings. */
const SCAFFOLD: Record<string, string> = {
  'app/layout.tsx': `export default function Layout({ children }: { children: React.ReactNode }) {
    return <html lang="en"><body>{children}</body></html>;
  }`,
  'tsconfig.json': JSON.stringify({ compilerOptions: { strict: true, paths: { '@/*': ['./*'] } } }),
};

const manual = readFileSync('docs/integrations/nextjs.md', 'utf8');
const { tarball, project } = await pack();
let cwd = '';
beforeAll(async () => {
  cwd = await project(tarball, ...PACKAGES);
}, TIMEOUT);

function edit(path: string, from: string, to: string): void {
  const code = readFileSync(join(cwd, path), 'utf8');
  expect(code).toContain(from);
  writeFileSync(join(cwd, path), code.replace(from, to));
}

function writeApp(config: object = {}): void {
  const files: Record<string, string> = {
    ...SCAFFOLD,
    ...Object.fromEntries(filesOn('docs/integrations/nextjs.md')),
    'next.config.mjs': `export default ${JSON.stringify({ ...OFFLINE_CONFIG, ...config })};`,
  };
  for (const [path, code] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, path)), { recursive: true });
    writeFileSync(join(cwd, path), code);
  }
  // On a busy machine, the default timeout could turn a hit into a query.
  edit('lib/db.ts', 'createCache({', "createCache({ timeout: '60s',");
}

async function startBackends() {
  const [postgres, redis] = await Promise.all([during(startPostgres()), during(startRedis())]);
  const direct = new pg.Client(postgres.url);
  await direct.connect();
  onTestFinished(() => direct.end());
  await direct.query(/^create table .*$/m.exec(manual)[0]);
  return {
    env: { DATABASE_URL: postgres.url, REDIS_URL: `redis://${redis.address}` },
    /** No cache learns of this row, so a page that lacks it was served from the cache. */
    addUnseen: (title: string) => direct.query('insert into books values ($1)', [title]),
    /** Each cache has one connection. The connection that asks is left out. */
    async countCaches(): Promise<number> {
      const clients = String(await command(redis, 'CLIENT', 'LIST'));
      return clients.split('\n').filter((line) => line && !/ cmd=client\|?(list)? /.test(line)).length;
    },
  };
}
type Backends = Awaited<ReturnType<typeof startBackends>>;

/** Runs Node with these arguments. Next's commands take the port from `PORT`. */
async function startInstance(args: string[], { env }: Backends, folder: string = cwd) {
  const options = { cwd: folder, env: { ...process.env, ...ENV, ...env, HOSTNAME: '127.0.0.1', PORT: '' } };
  const { address } = await during(
    startServer({
      command: process.execPath,
      args(port: number) {
        options.env.PORT = String(port);
        return args;
      },
      ready: /Ready in/,
      options,
      // `next dev` has a child process, which it ends on this signal.
      stopSignal: args.includes('dev') ? 'SIGTERM' : 'SIGKILL',
    }),
  );
  // A kept connection could be closed by the server just as it is used again.
  const headers = { connection: 'close' };
  const post = (title: unknown): Promise<Response> =>
    fetch(`http://${address}/api/books`, { method: 'POST', headers, body: JSON.stringify({ title }) });
  async function html(): Promise<string> {
    const response = await fetch(`http://${address}/books`, { headers });
    const text = await response.text();
    if (!response.ok) throw new Error(`The page answered ${response.status}: ${text}`);
    return text;
  }
  return {
    html,
    post,
    add: async (title: string) => expect((await post(title)).status).toBe(201),
    titles: async () => [...(await html()).matchAll(/<li>(.*?)<\/li>/g)].map(([, title]) => title).join(),
  };
}

async function expectFreshAndCached(args: string[], folder?: string): Promise<void> {
  const backends = await startBackends();
  const [a, b] = [await startInstance(args, backends, folder), await startInstance(args, backends, folder)];
  const readBoth = async (): Promise<string[]> => [await a.titles(), await b.titles()];
  expect(await readBoth()).toEqual(['', '']);

  await a.add('A');
  expect(await readBoth()).toEqual(['A', 'A']);
  await b.add('B');
  expect(await a.titles()).toBe('A,B');

  // The second instance has not read since the write, so its hit is on the first one's entry.
  await backends.addUnseen('C');
  expect([...(await readBoth()), ...(await readBoth())]).toEqual(['A,B', 'A,B', 'A,B', 'A,B']);
  await a.add('D');
  expect(await readBoth()).toEqual(['A,B,C,D', 'A,B,C,D']);

  // In each instance, the page and the route handler share one cache.
  expect(await backends.countCaches()).toBe(2);
}

it('two instances of a default build show each write, and share hits', { timeout: TIMEOUT }, async () => {
  writeApp();
  await node([NEXT, 'build'], { cwd, env: ENV });
  await expectFreshAndCached([NEXT, 'start', '--hostname', '127.0.0.1']);
});

it('so do two of a standalone webpack build, away from the project', { timeout: TIMEOUT }, async () => {
  writeApp({ output: 'standalone' });
  await node([NEXT, 'build', '--webpack'], { cwd, env: ENV });
  const shipped = tempFolder();
  cpSync(join(cwd, '.next/standalone'), shipped, { recursive: true, verbatimSymlinks: true });
  await expectFreshAndCached(['server.js'], shipped);
});

it('one cache serves the page and the handler through hot reloads', { timeout: TIMEOUT }, async () => {
  writeApp();
  const backends = await startBackends();
  const dev = await startInstance([NEXT, 'dev', '--hostname', '127.0.0.1'], backends);
  await dev.add('A');
  expect(await dev.titles()).toBe('A');
  await backends.addUnseen('B');

  // The new heading comes from lib/db.ts, so it shows that Next has loaded that module again.
  appendFileSync(join(cwd, 'lib/db.ts'), "export const heading = 'Reloaded';\n");
  edit('app/books/page.tsx', '{ db }', '{ db, heading }');
  edit('app/books/page.tsx', '<h1>Books', '<h1>{heading}');
  edit('app/api/books/route.ts', '{ db }', '{ db, heading }');
  edit('app/api/books/route.ts', "'Send a title.'", 'heading');
  const patiently = { timeout: 120_000, interval: 200 };
  await expect.poll(dev.html, patiently).toContain('<h1>Reloaded</h1>');
  await expect.poll(async () => (await dev.post(null)).text(), patiently).toBe('Reloaded');

  expect(await dev.titles()).toBe('A');
  await dev.add('C');
  expect(await dev.titles()).toBe('A,B,C');
  expect(await backends.countCaches()).toBe(1);
});
