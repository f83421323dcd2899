import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { nodePath } from '../../scripts/node-path.mjs';
import { startPostgres } from '../../scripts/servers.mjs';
import { during } from '../support';
import { install, lend, pack } from '../support/package';
import { settings } from '../support/pubsub';
import { startPubSub } from '../support/pubsub-server';
import { run } from '../support/run';

const { tarball, project } = await pack();
const node22 = nodePath(22);
const INSTALL_TIMEOUT = 600_000;

/** Runs the body of an async function in the project, and resolves with its result or what it threw. */
async function outcomeIn(cwd, body) {
  const program = `
    const { chain, createCache, memory } = require('tidemark');
    (async () => { ${body} })()
      .catch(({ code, message }) => ({ code, message }))
      .then((outcome) => console.log(JSON.stringify(outcome)));`;
  return JSON.parse(await run(node22, ['-e', program], { cwd }));
}

const unsupported = (pattern) => ({ code: 'UNSUPPORTED', message: expect.stringMatching(pattern) });

const INSTRUMENT = "require('tidemark/otel').instrument(createCache())";
const POSTGRES = "require('tidemark/postgres').postgres('postgres://127.0.0.1:1/db')";
const DRIZZLE =
  "require('tidemark/drizzle').withCache(require('drizzle-orm/node-postgres').drizzle.mock(), createCache())";
const pushBus = (client) => `require('tidemark/gcp-pubsub').pubsubPushBus({
  topic: 'topic', audience: 'audience', serviceAccount: 'push@example.invalid',
  client: new (require('@google-cloud/pubsub').PubSub)(${JSON.stringify(settings(client))}) })`;

/** Tidemark comes second, as it does to a project that exists. */
async function beside(...specs) {
  const cwd = await project(...specs);
  await install(cwd, tarball);
  return cwd;
}

describe('without its peers', () => {
  let cwd = '';
  beforeAll(async () => {
    cwd = await project(tarball);
  }, INSTALL_TIMEOUT);

  it.each([
    ['@opentelemetry/api', INSTRUMENT],
    ['pg', POSTGRES],
    ['@nestjs/core', "require('tidemark/nestjs').TidemarkModule.forRoot()"],
    ['@aws-sdk/client-s3', "require('tidemark/s3').s3({ bucket: 'b' })"],
    ['@google-cloud/pubsub', "require('tidemark/gcp-pubsub').pubsubBus({ topic: 'topic' })"],
  ])('says how to install %s', async (name, call) => {
    expect(await outcomeIn(cwd, call)).toEqual(unsupported(`not installed. Run: npm install ${name}@`));
  });

  it.each([
    ['@aws-sdk/lib-storage', '@aws-sdk/client-s3', "require('tidemark/s3').s3({ bucket: 'b' })"],
    ['google-auth-library', '@google-cloud/pubsub', pushBus({ address: '127.0.0.1:1' })],
  ])('says how to install %s, once it has %s', async (name, present, call) => {
    lend(cwd, present);
    expect(await outcomeIn(cwd, call)).toEqual(unsupported(`not installed. Run: npm install ${name}@`));
  });
});

describe('beside newer peers', () => {
  let cwd = '';
  beforeAll(async () => {
    cwd = await beside(
      'keyv@6',
      'drizzle-orm@1.0.0-rc.6',
      '@google-cloud/pubsub@6',
      'google-auth-library@11',
      'pg@8',
    );
  }, INSTALL_TIMEOUT);

  it('leaves their versions alone', () => {
    const majorOf = (name) =>
      Number.parseInt(
        JSON.parse(readFileSync(join(cwd, 'node_modules', name, 'package.json'), 'utf8')).version,
        10,
      );
    expect(['keyv', 'drizzle-orm', '@google-cloud/pubsub', 'google-auth-library'].map(majorOf)).toEqual([
      6, 1, 6, 11,
    ]);
  });

  it('refuses Drizzle 1.0', async () => {
    expect(await outcomeIn(cwd, DRIZZLE)).toEqual(
      unsupported(/1\.0 or later.*npm install drizzle-orm@0\.45/),
    );
  });

  it('sends a message from the push bus to the pull bus on Pub/Sub 6', async () => {
    const server = await during(startPubSub());
    const body = `
      const client = new (require('@google-cloud/pubsub').PubSub)(${JSON.stringify(settings(server))});
      const [pull, push] = [require('tidemark/gcp-pubsub').pubsubBus({ topic: 'topic', client }), ${pushBus(server)}];
      const alive = setInterval(() => {}, 1000);
      try {
        return await new Promise((message, down) => pull.subscribe({ message, down, up: () => push.publish('hello').catch(() => {}) }));
      } finally {
        await Promise.all([pull.close(), push.close()]);
        clearInterval(alive);
      }`;
    expect(await outcomeIn(cwd, body)).toBe('hello');
  });
});

describe('beside older peers', () => {
  it('caches and invalidates on Drizzle 0.44', { timeout: INSTALL_TIMEOUT }, async () => {
    const [cwd, server] = await Promise.all([beside('drizzle-orm@0.44', 'pg@8'), during(startPostgres())]);
    const body = `
      const { pgTable, text } = require('drizzle-orm/pg-core');
      const [cache, users] = [createCache(), pgTable('users', { name: text() })];
      const db = require('tidemark/drizzle').withCache(require('drizzle-orm/node-postgres').drizzle('${server.url}'), cache);
      const name = async () => (await db.select().from(users))[0].name;
      await db.execute("create table users as select 'amber' as name");
      const seen = [await name(), await name(), cache.stats().hits];
      await db.update(users).set({ name: 'birch' });
      seen.push(await name());
      await db.transaction((tx) => tx.update(users).set({ name: 'cedar' }));
      seen.push(await name());
      await db.$client.end();
      return seen;`;
    expect(await outcomeIn(cwd, body)).toEqual(['amber', 'amber', 1, 'birch', 'cedar']);
  });

  it('refuses a Drizzle whose queries it cannot intercept', { timeout: INSTALL_TIMEOUT }, async () => {
    expect(await outcomeIn(await beside('drizzle-orm@0.43', 'pg@8'), DRIZZLE)).toEqual(
      unsupported(/another version.*npm install drizzle-orm@/),
    );
  });

  it('refuses those that are too old, and says what to install', { timeout: INSTALL_TIMEOUT }, async () => {
    const cwd = await beside('pg@8.7', '@opentelemetry/api@1.1', 'google-auth-library@8');
    lend(cwd, '@google-cloud/pubsub');
    const calls = [POSTGRES, INSTRUMENT, pushBus({ address: '127.0.0.1:1' })];
    expect(await Promise.all(calls.map((call) => outcomeIn(cwd, call)))).toEqual([
      unsupported(/too old.*npm install pg@/),
      unsupported(/has no "metrics".*npm install @opentelemetry\/api@/),
      unsupported(/too old.*npm install google-auth-library@/),
    ]);
  });
});
