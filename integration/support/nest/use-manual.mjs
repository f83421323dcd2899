// Runs in a project that holds the compiled files of docs/integrations/nestjs.md. Prints what it observed.
import 'reflect-metadata';
import { ContextIdFactory, NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import { chain, memory } from 'tidemark';
import { TIDEMARK_CACHE, TidemarkModule } from 'tidemark/nestjs';
import { redis, redisBus } from 'tidemark/redis';
import { DataSource, In } from 'typeorm';
import { AppModule } from './app.module.js';
import { OrdersService } from './orders.service.js';
import { createTestModule } from './testing.js';
import { User } from './user.entity.js';
import { FilterDto, UsersService } from './users.service.js';

const seen = {};
const options = { logger: ['error'], abortOnError: false, forceCloseConnections: true };
const apps = [
  await NestFactory.create(AppModule, options),
  await NestFactory.create(AppModule, new FastifyAdapter(), options),
];
for (const app of apps) await app.listen(0, '127.0.0.1');
const urls = await Promise.all(apps.map((app) => app.getUrl()));
const [a, b] = apps.map((app) => app.get(UsersService));
const db = apps[0].get(DataSource);
const { id } = await a.create('Ada', 'red');
const getName = async (url) => (await (await fetch(`${url}/users/${id}`)).json()).name;
const getCsv = async (url) => {
  const response = await fetch(`${url}/users/teams/red.csv`);
  return [response.headers.get('content-type'), await response.text()];
};
const filter = () => Object.assign(new FilterDto(), { team: 'red' });

await Promise.all([a.list(filter()), getName(urls[0]), getCsv(urls[0])]);
// Nothing invalidates after this change, so a read that shows the old name is a hit.
await db.query(`update "user" set name = 'Unseen'`);
const [listed] = await b.list(filter());
seen.hits = [listed instanceof User, listed.name, await getName(urls[1]), await getCsv(urls[1])];
seen.routeHits = apps[1].get(TIDEMARK_CACHE).stats().misses === 0;

const headers = { 'content-type': 'application/json' };
const renamed = await fetch(`${urls[1]}/users/${id}`, { method: 'PUT', headers, body: '{"name":"Grace"}' });
seen.afterWrite = [(await renamed.json()).name, await getName(urls[0]), (await a.list(filter()))[0].name];
seen.operator = await a.find(In([id])).catch(({ code, message }) => `${code}: ${message}`);
for (const app of apps) await app.close();

const { module, cache } = await createTestModule();
await module.get(UsersService).find(id);
await module.close();
seen.replaced = (await cache.namespace(`user:${id}`).get(`AppModule:UsersService.find(${id})`)).name;
await cache.close();

// One module for several applications, one after the other, as in a suite of end-to-end tests.
const { REDIS_URL } = process.env;
const shared = TidemarkModule.forRoot({
  storage: chain(memory(), redis(REDIS_URL)),
  bus: redisBus(REDIS_URL),
  timeout: '20s',
  failOpen: false,
});
seen.tenants = [];
for (const tenant of ['acme', 'bolt', 'acme']) {
  const app = await Test.createTestingModule({ imports: [shared], providers: [OrdersService] }).compile();
  const context = ContextIdFactory.create();
  app.registerRequestByContextId({ tenant }, context);
  const page = await (await app.resolve(OrdersService, context)).list(1);
  seen.tenants.push([page, app.get(TIDEMARK_CACHE).stats().hits]);
  await app.close();
}
console.log(JSON.stringify(seen));
