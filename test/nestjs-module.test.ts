import { chain, memory } from 'tidemark';
import { TIDEMARK_CACHE, TidemarkModule } from 'tidemark/nestjs';
import { describe, expect, it } from 'vitest';
import { coded, failure, open } from './support';
import { createApp, startApp, usersClass } from './support/nest';

describe('TidemarkModule', () => {
  it.each([
    ['the default storage', () => ({})],
    ['a given storage', () => ({ storage: memory() })],
    ['a chain', () => ({ storage: chain({ storage: memory(), ttl: '1m' }, memory()) })],
  ])('gives each application of one module its own cache, on %s', async (_, options) => {
    const Users = usersClass();
    const metadata = { imports: [TidemarkModule.forRoot(options())], providers: [Users] };
    const [a, b] = [await startApp(metadata), await startApp(metadata)];
    b.get(Users).name = 'other';
    expect([await a.get(Users).find('red'), await b.get(Users).find('red')]).toEqual(['old', 'other']);
    await a.close();
    expect(await failure(() => a.get(TIDEMARK_CACHE).get('k'))).toEqual(coded('CLOSED'));
    expect([await b.get(Users).find('red'), b.get(Users).reads]).toEqual(['other', 1]);
  });

  it('stops an application that imports it twice', async () => {
    const feature = { module: class Feature {}, imports: [TidemarkModule.forRoot()] };
    const app = await createApp({ imports: [TidemarkModule.forRoot(), feature] });
    expect(await failure(() => app.init())).toEqual(coded('INVALID_OPTION', /imported twice/));
  });

  it('does not give a second application a storage that the first will close', async () => {
    const imports = [TidemarkModule.forRoot({ storage: { ...memory(), async close() {} } })];
    await startApp({ imports });
    expect(await failure(() => createApp({ imports }))).toEqual(coded('INVALID_OPTION', /forRootAsync/));
  });

  it('lets applications share an instance from useValue only one after the other', async () => {
    const users = new (usersClass())();
    const providers = [{ provide: 'users', useValue: users }];
    const first = await startApp({ providers });
    await users.find('red');
    const second = await createApp({ providers });
    expect(await failure(() => second.init())).toEqual(coded('UNSUPPORTED', /Two running applications/));
    await first.close();
    const failing = await createApp({ providers: [...providers, usersClass(), usersClass()] });
    expect(await failure(() => failing.init())).toEqual(coded('INVALID_OPTION'));
    await startApp({ providers });
    expect([await users.find('red'), users.reads]).toEqual(['old', 2]);
  });

  it('takes its options from other providers, and serves modules that do not import it', async () => {
    const Users = usersClass();
    const config = {
      module: class Config {},
      providers: [{ provide: 'ttl', useValue: 5000 }],
      exports: ['ttl'],
    };
    const app = await startApp({
      imports: [
        TidemarkModule.forRootAsync({
          imports: [config],
          inject: ['ttl'],
          useFactory: async (ttl) => ({ ttl, clock: { now: () => 1e12 } }),
        }),
        { module: class Feature {}, providers: [Users] },
      ],
    });
    await app.get(Users).find('red');
    expect(await app.get(TIDEMARK_CACHE).namespace('users:red').ttl('Feature:Users.find("red")')).toBe(5000);
  });

  it("uses a test's own cache, and leaves it open", async () => {
    const [Users, cache] = [usersClass(), open()];
    const app = await startApp({ providers: [Users] }, (builder) =>
      builder.overrideProvider(TIDEMARK_CACHE).useValue(cache),
    );
    await app.get(Users).find('red');
    await app.close();
    expect(await cache.namespace('users:red').get('RootTestModule:Users.find("red")')).toBe('old');
  });
});
