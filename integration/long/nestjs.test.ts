import 'reflect-metadata';
import { symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { CACHE_MANAGER, CacheInterceptor, CacheModule } from '@nestjs/cache-manager';
import { Controller, Get, Module, NotFoundException, UseInterceptors } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { keyvStore } from 'tidemark/keyv';
import { expect, it, onTestFinished, vi } from 'vitest';
import { startRedis } from '../../scripts/servers.mjs';
import { gate, open, tempFolder } from '../../test/support';
import { filesOn } from '../../test/support/manual';
import { during } from '../support';
import { lend, tool } from '../support/package';
import { run } from '../support/run';

const USERS = `export class Users {
  find!: (id: string) => Promise<{ name: string }>;
  rename!: (id: string, name: string) => Promise<void>;
}`;

/** Compiles the files as a Nest project does. */
async function compileCopiedCode() {
  const cwd = tempFolder();
  const files = filesOn('integration/support/nest/copied-interceptor.md');
  for (const [name, code] of [...files, ['users.ts', USERS]]) writeFileSync(join(cwd, name), code);
  lend(cwd, '@nestjs/common', '@nestjs/core', '@types/node', 'rxjs');
  symlinkSync(resolve('.'), join(cwd, 'node_modules/tidemark'));
  const flags =
    '--strict --skipLibCheck --experimentalDecorators --emitDecoratorMetadata --module node16 --target es2022';
  await run(tool('tsc'), [...flags.split(' '), 'app.ts'], { cwd });
  const load = createRequire(join(cwd, 'app.js'));
  return { ...load('./app'), ...load('./caching'), ...load('./users') };
}

async function serve(module) {
  const app = await NestFactory.create(module, {
    logger: false,
    abortOnError: false,
    forceCloseConnections: true,
  });
  onTestFinished(() => app.close());
  await app.listen(0, '127.0.0.1');
  const url = `${await app.getUrl()}/users/1`;
  return { app, url, name: async () => (await (await fetch(url)).json()).name };
}

/** A repository whose reads take the row at once, and return it when `held` opens. */
function database() {
  const db = {
    name: 'old',
    reads: 0,
    held: gate(),
    async find() {
      const { name, held } = db;
      db.reads++;
      await held?.opened;
      if (!name) throw new NotFoundException();
      return { name };
    },
    async rename(_, name) {
      Object.assign(db, { name, held: undefined });
    },
  };
  return db;
}

it('the interceptor that applications have copied keeps the promise while two requests race a delete', async () => {
  vi.stubEnv('REDIS_URL', (await during(startRedis())).address);
  const { AppModule, Caching, CachingInterceptor, Users } = await compileCopiedCode();
  const [a, b] = [await serve(AppModule), await serve(AppModule)];
  const intercepted = vi.spyOn(CachingInterceptor.prototype, 'intercept');
  const { cache } = b.app.get(Caching);
  const drops = [
    () =>
      fetch(b.url, {
        method: 'PUT',
        headers: { 'content-type': 'application/json' },
        body: '{"name":"new"}',
      }),
    (db) => db.rename('1', 'new').then(() => cache.namespace('users').delete('/users/1')),
  ];
  let db = database();
  for (const drop of drops) {
    db = database();
    for (const { app } of [a, b]) Object.assign(app.get(Users), { find: db.find, rename: db.rename });
    await cache.invalidate('users');
    intercepted.mockClear();
    const { held } = db;
    const racing = [a.name(), a.name()];
    await expect.poll(() => [intercepted.mock.calls.length, db.reads]).toEqual([2, 1]);
    await drop(db);
    held.open();
    expect(await Promise.all(racing)).toContain('old');
    expect([await a.name(), await b.name(), await a.name(), db.reads]).toEqual(['new', 'new', 'new', 2]);
  }

  await db.rename('1', undefined);
  await cache.invalidate('users');
  expect((await fetch(a.url)).status).toBe(404);
  await db.rename('1', 'back');
  expect(await a.name()).toBe('back');
});

it("Nest's own interceptor stores the old response in that race, as the manual warns", async () => {
  const [db, cache] = [database(), open()];
  class Users {
    find() {
      return db.find();
    }
  }
  class App {}
  Get(':id')(Users.prototype, 'find', Object.getOwnPropertyDescriptor(Users.prototype, 'find'));
  UseInterceptors(CacheInterceptor)(Users);
  Controller('users')(Users);
  Module({ imports: [CacheModule.register({ stores: [keyvStore(cache)] })], controllers: [Users] })(App);
  const { app, name } = await serve(App);

  const { held } = db;
  const racing = [name(), name()];
  await expect.poll(() => db.reads).toBe(2);
  await db.rename('1', 'new');
  await app.get(CACHE_MANAGER).del('/users/1');
  held.open();
  await Promise.all(racing);
  expect(await name()).toBe('old');
});
