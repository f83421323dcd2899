import { Injectable, Res, Scope, SetMetadata } from '@nestjs/common';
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
    [() => Cached({ namespaces: 'users' }), 'INVALID_ARGUMENT', /namespaces must be an array/],
    [() => Cached({ instanceId: 'eu' }), 'INVALID_OPTION', /instanceId must be a function/],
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
