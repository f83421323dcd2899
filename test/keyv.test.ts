import 'reflect-metadata';
import keyvTestSuite from '@keyv/test-suite';
import { CACHE_MANAGER, CacheModule } from '@nestjs/cache-manager';
import { Inject, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { createCache as createManager } from 'cache-manager';
import Keyv from 'keyv';
import { createCache } from 'tidemark';
import { keyvStore } from 'tidemark/keyv';
import * as vitest from 'vitest';
import { gatedLoader, open, server, steppedClock, threeMethods } from './support';

const { afterAll, describe, expect, it } = vitest;

describe("Keyv's own suite", () => {
  const cache = createCache({ storage: threeMethods() });
  afterAll(() => cache.close());
  keyvTestSuite(vitest, Keyv, () => keyvStore(cache));
});

it('clears with one delete', async () => {
  const storage = server();
  const keyv = new Keyv({ store: keyvStore(open({ storage })), namespace: 'app' });
  await keyv.setMany([...'abc'].map((key) => ({ key, value: key })));
  expect(await keyv.get([...'abx'])).toEqual(['a', 'b', undefined]);
  storage.calls.length = 0;
  await keyv.clear();
  expect([storage.calls.splice(0), await keyv.has('a')]).toEqual([
    [{ method: 'deleteMany', keys: ['tidemark:n|keyv:app'] }],
    false,
  ]);
});

it("uses the cache's TTL where Keyv gives none, and stores nothing for a negative one", async () => {
  const cache = open({ ttl: '5m', clock: steppedClock() });
  const store = keyvStore(cache);
  await store.setMany([undefined, 0, 1500, -1].map((ttl, i) => ({ key: `${i}`, value: 'v', ttl })));
  expect(await Promise.all([...'0123'].map((key) => cache.namespace('keyv:').ttl(key)))).toEqual([
    300_000,
    300_000,
    1500,
    undefined,
  ]);
});

it.each([
  ['clear', (manager) => manager.clear()],
  ['del', (manager) => manager.del('k')],
])("fences cache-manager's wrap against %s", async (_, drop) => {
  const manager = createManager({ stores: [new Keyv({ store: keyvStore(open()) })] });
  const slow = gatedLoader('old');
  const first = manager.wrap('k', slow);
  await slow.entered;
  await drop(manager);
  slow.release();
  expect([await first, await manager.wrap('k', () => 'new'), await manager.wrap('k', () => 'again')]).toEqual(
    ['old', 'new', 'new'],
  );
});

it('serves a NestJS module', async () => {
  const cache = open();
  class Reports {
    runs = 0;
    constructor(readonly manager) {}
    total = () => this.manager.wrap('total', () => ++this.runs);
  }
  class App {}
  Injectable()(Reports);
  Inject(CACHE_MANAGER)(Reports, undefined, 0);
  Module({
    imports: [CacheModule.register({ stores: [keyvStore(cache)], namespace: 'nest' })],
    providers: [Reports],
  })(App);

  const app = await NestFactory.createApplicationContext(App, { logger: false });
  const reports = app.get(Reports);
  expect([await reports.total(), await reports.total()]).toEqual([1, 1]);
  await cache.invalidate('keyv:nest');
  expect(await reports.total()).toBe(2);
  await app.close();
  expect((await cache.ping())[0].ok).toBe(true);
});
