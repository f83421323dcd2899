import { Controller, Inject, Injectable, Res, Scope, SetMetadata, UseGuards } from '@nestjs/common';
import { LazyModuleLoader, ModuleRef, REQUEST } from '@nestjs/core';
import { withBypass } from 'tidemark';
import { Cached, Invalidates, TIDEMARK_CACHE, TidemarkModule } from 'tidemark/nestjs';
import { describe, expect, it } from 'vitest';
import { coded, failure, gatedLoader } from './support';
import { createApp, decorate, startApp, startUsers, usersClass } from './support/nest';

describe('@Cached', () => {
  it('caches by the arguments until their namespace is invalidated', async () => {
    const { users } = await startUsers();
    await Promise.all([users.find('red'), users.find('red'), users.find('blue')]);
    await users.save({ team: 'red', name: 'new' });
    expect([await users.find('red'), await users.find('blue'), users.reads]).toEqual(['new', 'old', 3]);
    expect([await withBypass('read', () => users.find('blue')), await users.find('blue')]).toEqual([
      'new',
      'new',
    ]);
  });

  it('does not store a result that a write overtook', async () => {
    const { users } = await startUsers();
    const read = gatedLoader(() => users.name);
    users.read = read;
    const racing = users.find('red');
    await read.entered;
    await users.save({ team: 'red', name: 'new' });
    read.release();
    expect([await racing, await users.find('red')]).toEqual(['old', 'new']);
  });

  it("keeps the method's name, length and metadata, in either order of decorators", () => {
    class Users {
      async find(_a, _b) {}
    }
    decorate(Users, {
      find: [SetMetadata('above', 1), Invalidates(['a']), Cached(), SetMetadata('below', 2)],
    });
    const { find } = Users.prototype;
    const metadata = ['above', 'below'].map((key) => Reflect.getMetadata(key, find));
    expect([find.name, find.length, ...metadata]).toEqual(['find', 2, 1, 2]);
  });

  it.each([Scope.REQUEST, Scope.TRANSIENT])(
    'works in scope %i, with the provider as `this`',
    async (scope) => {
      let reads = 0;
      class Orders {
        async list() {
          return `${this.tenant} ${++reads}`;
        }
      }
      const options = {
        key() {
          return this.tenant;
        },
        tags() {
          return [this.tenant];
        },
      };
      Injectable({ scope })(decorate(Orders, { list: [Cached(options)] }));
      const app = await startApp({ providers: [Orders] });
      const list = async (tenant) => Object.assign(await app.resolve(Orders), { tenant }).list();
      // An entry whose tags come from its result is stored by its second load.
      for (const tenant of ['acme', 'acme', 'bolt', 'bolt']) await list(tenant);
      expect([await list('acme'), await list('bolt')]).toEqual(['acme 2', 'bolt 4']);
      await app.get(TIDEMARK_CACHE).invalidate('acme');
      expect([await list('acme'), await list('bolt')]).toEqual(['acme 5', 'bolt 4']);
    },
  );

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

  it('needs a key in a module that is registered twice', async () => {
    class Region {}
    const twice = ({ on }) => ({ imports: [TidemarkModule.forRoot(), on('eu', Region), on('us', Region)] });
    const unclear = await createApp(twice(repositoryClass()));
    expect(await failure(() => unclear.init())).toEqual(coded('INVALID_OPTION', /"key" that includes/));
    const keyed = repositoryClass({
      key() {
        return this.db;
      },
    });
    const all = (await startApp(twice(keyed))).get(keyed.Repository, { each: true });
    expect((await Promise.all(all.map((each) => each.find()))).sort()).toEqual(['eu', 'us']);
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

  it('takes a query object as Fastify makes it, and none that inherits data', async () => {
    const { users } = await startUsers();
    const inheriting = (fields) =>
      Object.assign(Object.create(Object.assign(Object.create(null), fields)), { page: '1' });
    for (let i = 0; i < 2; i++) await users.find('red', inheriting({}));
    expect(users.reads).toBe(1);
    expect(await failure(() => users.find('red', inheriting({ size: '9' })))).toEqual(coded('INVALID_KEY'));
  });

  it.each([
    [Cached(), undefined, 'UNSUPPORTED'],
    [Cached(), { passthrough: true }, 'UNSUPPORTED'],
    [Invalidates(['a']), undefined, 'UNSUPPORTED'],
    [Invalidates(['a']), { passthrough: true }, 'accepted'],
  ])('refuses a handler that would answer without the cache: %#', async (decorator, options, expected) => {
    class Pages {
      async show() {}
    }
    Res(options)(Pages.prototype, 'show', 0);
    const decorating = (async () => decorate(Pages, { show: [decorator] }))();
    expect(
      await decorating.then(
        () => 'accepted',
        ({ code }) => code,
      ),
    ).toBe(expected);
  });

  it('explains why a method has no cache', async () => {
    const Users = usersClass();
    await startApp({ providers: [Users] });
    const withoutModule = (await startApp({ imports: [], providers: [Users] })).get(Users);
    const mocked = await startApp({ imports: [], providers: [Users] }, (builder) =>
      builder.useMocker(() => ({})),
    );
    for (const users of [new Users(), withoutModule, mocked.get(Users), undefined]) {
      for (const method of ['find', 'save']) {
        expect(await failure(() => Users.prototype[method].call(users, { team: 'red' }))).toEqual(
          coded('UNSUPPORTED', new RegExp(`Users.${method} has no cache.*forRoot.*"new"`)),
        );
      }
    }
  });

  it.each([
    [() => Cached({ tll: 1 }), 'INVALID_OPTION', /@Cached.*"ttl"/],
    [() => decorate(usersClass(), { read: [Cached({ ttl: 'soon' })] }), 'INVALID_DURATION', /ttl/],
    [
      () => decorate(usersClass(), { read: [Cached({ key: 'id' })] }),
      'INVALID_OPTION',
      /key must be a function/,
    ],
    [() => Cached()(usersClass()), 'INVALID_ARGUMENT', /instance method/],
    [() => Invalidates(['a'])(usersClass().prototype, 'name'), 'INVALID_ARGUMENT', /instance method/],
    [() => Invalidates('users'), 'INVALID_ARGUMENT', /must be an array/],
    [() => Invalidates(['']), 'INVALID_NAMESPACE', /empty/],
    [() => TidemarkModule.forRootAsync({}), 'INVALID_ARGUMENT', /useFactory/],
    [
      () => createApp({ imports: [TidemarkModule.forRootAsync({ useFactory() {} })] }),
      'INVALID_OPTION',
      /result of useFactory/,
    ],
  ])('refuses bad input before any call: %#', async (use, code, message) => {
    expect(await failure(use)).toEqual(coded(code, message));
  });
});
