// Two instances share a cached method's results only if they are sure to be alike.
import { Controller, Inject, Injectable, Scope, UseGuards } from '@nestjs/common';
import { APP_GUARD, LazyModuleLoader, ModuleRef, REQUEST } from '@nestjs/core';
import { memory } from 'tidemark';
import { Cached, TIDEMARK_CACHE, TidemarkModule } from 'tidemark/nestjs';
import { describe, expect, it } from 'vitest';
import { coded, failure } from './support';
import { createApp, decorate, startApp, usersClass } from './support/nest';

describe('the entries of @Cached', () => {
  it.each([{}, { name: 'find' }])('keeps subclasses and custom providers apart, with %o', async (options) => {
    let reads = 0;
    class Repository {
      constructor(table) {
        this.table = table;
      }
      async find() {
        reads++;
        return this.table;
      }
    }
    decorate(Repository, { find: [Cached(options)] });
    class Users extends Repository {
      table = 'users';
    }
    class Orders extends Repository {
      table = 'orders';
      async find() {
        return `all ${await super.find()}`;
      }
    }
    decorate(Orders, { find: [Cached()] });
    const providers = [
      { provide: 'users', useClass: Users },
      { provide: 'orders', useClass: Orders },
      { provide: 'tasks', useFactory: () => new Repository('tasks') },
      { provide: 'teams', useValue: new Repository('teams') },
      { provide: 'alias', useExisting: 'tasks' },
    ];
    const app = await startApp({ providers });
    const findAll = () => Promise.all(providers.map(({ provide }) => app.get(provide).find()));
    await findAll();
    expect([await findAll(), reads]).toEqual([['users', 'all orders', 'tasks', 'teams', 'tasks'], 4]);
  });

  it('stops an application in which two classes have the same name', async () => {
    const app = await createApp({ providers: [usersClass(), usersClass()] });
    expect(await failure(() => app.init())).toEqual(coded('INVALID_OPTION', /:Users.find".*another "name"/));
    await app.close();
  });

  function repositoryClass(options) {
    class Repository {
      constructor(db) {
        this.db = db;
      }
      async find() {
        return this.db;
      }
    }
    Inject('db')(decorate(Repository, { find: [Cached(options)] }), undefined, 0);
    const on = (db, module, ...more) => ({
      module,
      providers: [Repository, { provide: 'db', useValue: db }, ...more],
    });
    return { Repository, on };
  }

  it('keeps apart the providers of one class, also before the start and in a module loaded later', async () => {
    const { Repository, on } = repositoryClass();
    const results = [];
    const warmUp = {
      provide: 'warm',
      inject: [Repository],
      useFactory: async (each) => results.push(await each.find()),
    };
    const second = { provide: 'second', useClass: Repository };
    const app = await startApp({
      imports: [
        TidemarkModule.forRoot(),
        on('eu', class Europe {}, warmUp, second),
        on('us', class America {}, warmUp),
      ],
    });
    const lazy = await app.get(LazyModuleLoader).load(() => on('jp', class Asia {}));
    for (const each of [app.get('second'), lazy.get(Repository)]) results.push(await each.find());
    expect(results.sort()).toEqual(['eu', 'eu', 'jp', 'us']);
  });

  it.each([Scope.REQUEST, Scope.TRANSIENT])(
    'keeps apart the modules that provide one class in scope %i',
    async (scope) => {
      const { Repository, on } = repositoryClass({ key: () => 'acme' });
      Injectable({ scope })(Repository);
      const app = await startApp({
        imports: [TidemarkModule.forRoot(), on('eu', class Europe {}), on('us', class America {})],
      });
      for (let round = 0; round < 2; round++)
        for (const each of await app.resolve(Repository, undefined, { each: true }))
          expect(await each.find()).toBe(each.db);
      expect(app.get(TIDEMARK_CACHE).stats()).toMatchObject({ loads: 2, hits: 2 });
    },
  );

  const twice = (on, first, second) => ({
    imports: [TidemarkModule.forRoot(), on('eu', first), on('us', second)],
  });
  class Region {}
  const sameNames = [
    ['a dynamic module that is registered twice', [Region, Region]],
    ['two modules of one name', [0, 1].map(() => class Region {})],
  ];

  describe.each([Scope.DEFAULT, Scope.REQUEST])('in scope %i', (scope) => {
    it.each(sameNames)('stops an application with %s, though the method has a key', async (_, modules) => {
      const { Repository, on } = repositoryClass({ key: () => 'filter' });
      Injectable({ scope })(Repository);
      const app = await createApp(twice(on, ...modules));
      expect(await failure(() => app.init())).toEqual(coded('INVALID_OPTION', /"instanceId"/));
    });

    it.each(sameNames)('keeps apart the providers of %s by their instanceId', async (_, modules) => {
      const { Repository, on } = repositoryClass({
        key: () => 'filter',
        instanceId() {
          return this.db;
        },
      });
      Injectable({ scope })(Repository);
      const app = await startApp(twice(on, ...modules));
      for (let round = 0; round < 2; round++)
        for (const each of await app.resolve(Repository, undefined, { each: true }))
          expect(await each.find()).toBe(each.db);
      expect(app.get(TIDEMARK_CACHE).stats()).toMatchObject({ loads: 2, hits: 2 });
    });
  });

  it('shares the entries of providers with the same instanceId', async () => {
    const { Repository, on } = repositoryClass({ instanceId: () => 'alike' });
    const app = await startApp(twice(on, Region, Region));
    for (const each of app.get(Repository, { each: true })) await each.find();
    expect(app.get(TIDEMARK_CACHE).stats()).toMatchObject({ loads: 1, hits: 1 });
  });

  it('refuses an instanceId that is not text', async () => {
    const { Repository, on } = repositoryClass({ instanceId: () => undefined });
    const app = await startApp(twice(on, Region, Region));
    expect(await failure(() => app.get(Repository).find())).toEqual(
      coded('INVALID_OPTION', /instanceId of Repository.find must be a function that returns text/),
    );
  });

  it.each(['at the start', 'later'])(
    'keeps apart the tokens whose factories return instances from another module, loaded %s',
    async (when) => {
      const { Repository, on } = repositoryClass({ key: () => 'filter' });
      Injectable({ scope: Scope.TRANSIENT })(Repository);
      const clients = { ...on('none', class Clients {}), exports: [Repository] };
      const provide = (db, module) => ({
        module,
        imports: [clients],
        providers: [{ provide: db, inject: [Repository], useFactory: (each) => Object.assign(each, { db }) }],
      });
      const modules = [provide('eu', class Europe {}), provide('us', class America {})];
      const app = await startApp({
        imports: [TidemarkModule.forRoot(), ...(when === 'later' ? [] : modules)],
      });
      const found = [];
      for (const module of modules) {
        const owner = when === 'later' ? await app.get(LazyModuleLoader).load(() => module) : app;
        found.push(await owner.get(module.providers[0].provide).find());
      }
      expect(found).toEqual(['eu', 'us']);
    },
  );

  it('keeps a singleton apart from an instance of its class that Nest makes on demand', async () => {
    const { Repository, on } = repositoryClass({ key: () => 'filter' });
    const factory = { provide: 'moduleRef', inject: [ModuleRef], useFactory: (moduleRef) => moduleRef };
    const app = await startApp({ imports: [TidemarkModule.forRoot(), on('eu', Region, factory)] });
    const made = Object.assign(await app.get('moduleRef').create(Repository), { db: 'us' });
    expect([await app.get(Repository).find(), await made.find()]).toEqual(['eu', 'us']);
  });

  it('keeps apart the modules that apply one middleware', async () => {
    const { Repository } = repositoryClass();
    Repository.prototype.use = async function (_request, response) {
      response.end(await this.find());
    };
    const on = (db, module) => {
      module.prototype.configure = (consumer) => consumer.apply(Repository).forRoutes(db);
      return { module, providers: [{ provide: 'db', useValue: db }] };
    };
    const app = await startApp(twice(on, class Europe {}, class America {}));
    await app.listen(0, '127.0.0.1');
    const read = async (path) => (await fetch(`${await app.getUrl()}/${path}`)).text();
    expect([await read('eu'), await read('us'), await read('eu')]).toEqual(['eu', 'us', 'eu']);
    expect(app.get(TIDEMARK_CACHE).stats()).toMatchObject({ loads: 2, hits: 1 });
  });

  it('takes a guard that is also a provider', async () => {
    const Guard = usersClass();
    Guard.prototype.canActivate = () => true;
    class Pages {}
    Controller()(UseGuards(Guard)(Pages));
    const app = await startApp({ controllers: [Pages], providers: [Guard] });
    expect(await app.get(Guard).find('red')).toBe('old');
  });

  it("shares a global guard's entries between applications", async () => {
    const guards = [];
    class Guard extends usersClass() {
      number = guards.push(this);
      canActivate = () => true;
    }
    const { getMany, setMany, deleteMany } = memory();
    for (let i = 0; i < 2; i++) {
      const imports = [TidemarkModule.forRoot({ storage: { getMany, setMany, deleteMany } })];
      await startApp({ imports, providers: [{ provide: APP_GUARD, useClass: Guard }] });
      await guards[i].find('red');
    }
    expect(guards.map(({ reads }) => reads)).toEqual([1, 0]);
  });

  it("caches a singleton's inherited method that only an override calls", async () => {
    class LoudUsers extends usersClass() {
      async find(team) {
        return (await super.find(team)).toUpperCase();
      }
    }
    const users = (await startApp({ providers: [LoudUsers] })).get(LoudUsers);
    expect([await users.find('red'), await users.find('red'), users.reads]).toEqual(['OLD', 'OLD', 1]);
  });

  it('lets a request-scoped subclass add a key by overriding the method', async () => {
    class TenantUsers extends usersClass() {
      find(team) {
        return super.read(team);
      }
    }
    Injectable({ scope: Scope.REQUEST })(decorate(TenantUsers, { find: [Cached({ key: (team) => team })] }));
    const app = await startApp({ providers: [TenantUsers] });
    expect(await (await app.resolve(TenantUsers)).find('red')).toBe('old');
  });

  it('needs a key on an instance that Nest makes on demand', async () => {
    const users = await (await startApp({})).get(ModuleRef).create(usersClass());
    expect(await failure(() => users.find('red'))).toEqual(coded('INVALID_OPTION', /not a singleton.*"key"/));
  });

  it('needs a key on a request-scoped guard', async () => {
    const Guard = usersClass();
    Guard.prototype.canActivate = () => true;
    Injectable({ scope: Scope.REQUEST })(Guard);
    class Pages {}
    Controller()(UseGuards(Guard)(Pages));
    const app = await createApp({ controllers: [Pages] });
    expect(await failure(() => app.init())).toEqual(coded('INVALID_OPTION', /not a singleton.*"key"/));
  });

  it.each([
    [Injectable({ scope: Scope.REQUEST }), /request-scoped/],
    [(type) => Inject(REQUEST)(type, undefined, 0), /request-scoped/],
    [Injectable({ scope: Scope.TRANSIENT }), /transient/],
  ])(
    'stops an application in which a provider with many instances has no key: %#',
    async (decorator, scope) => {
      const Users = usersClass();
      decorator(Users);
      const app = await createApp({ providers: [Users] });
      expect(await failure(() => app.init())).toEqual(
        coded('INVALID_OPTION', new RegExp(`${scope.source}.*Users.find.*"key"`)),
      );
    },
  );
});
