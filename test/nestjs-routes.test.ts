import { get } from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import {
  All,
  Controller,
  createParamDecorator,
  Get,
  Headers,
  Next,
  NotFoundException,
  Req,
  Res,
  Scope,
  Sse,
  StreamableFile,
  UseGuards,
  UseInterceptors,
  VersioningType,
} from '@nestjs/common';
import { NEVER } from 'rxjs';
import { CachedRoute, TIDEMARK_CACHE } from 'tidemark/nestjs';
import { expect, it, onTestFinished, vi } from 'vitest';
import { coded, failure, gatedLoader } from './support';
import { createApp, decorate } from './support/nest';

/** A controller whose one route calls `handle`. */
function controller(handle, decorators, controllerOptions = {}) {
  class Pages {
    show() {
      return handle();
    }
  }
  Controller(controllerOptions)(decorate(Pages, { show: decorators }));
  return Pages;
}

async function serve(controllers, configure = () => {}) {
  const app = await createApp({ controllers });
  onTestFinished(() => app.close());
  configure(app);
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  const send = (path, init) => fetch(url + path, init);
  const read = async (path, headers) => (await send(path, { headers })).text();
  return { url, send, read, cache: app.get(TIDEMARK_CACHE) };
}

function counter() {
  let calls = 0;
  return () => `call ${++calls}`;
}

it('caches a GET by its URL, in the namespaces of the request, and no other method', async () => {
  const route = CachedRoute({ namespaces: ({ params }) => [`page:${params.id}`] });
  const { read, send, cache } = await serve([controller(counter(), [route, All(':id')])]);
  const readAll = async () => [await read('/a'), await read('/a?x=1'), await read('/b')];
  await readAll();
  expect(await readAll()).toEqual(['call 1', 'call 2', 'call 3']);
  expect(await (await send('/b', { method: 'POST' })).text()).toBe('call 4');
  await cache.invalidate('page:a');
  expect(await readAll()).toEqual(['call 5', 'call 6', 'call 3']);
});

it('shares one run among requests, and does not store it if an invalidation overtook it', async () => {
  let name = 'old';
  const handle = gatedLoader(() => name);
  const arrived = vi.fn(() => ['users']);
  const { read, cache } = await serve([controller(handle, [Get(), CachedRoute({ namespaces: arrived })])]);
  const racing = [read('/'), read('/')];
  await expect.poll(() => [arrived.mock.calls.length, handle.calls]).toEqual([2, 1]);
  name = 'new';
  await cache.invalidate('users');
  handle.release();
  expect(await Promise.all(racing)).toContain('old');
  expect([await read('/'), await read('/'), handle.calls]).toEqual(['new', 'new', 2]);
});

it('adds the user to the key, and runs guards on a hit', async () => {
  const banned = new Set();
  const guard = {
    canActivate(context) {
      const request = context.switchToHttp().getRequest();
      request.user = request.headers['x-user'];
      return !banned.has(request.user);
    },
  };
  const decorators = [Get(), UseGuards(guard), CachedRoute({ vary: (request) => request.user })];
  const { read, send } = await serve([controller(counter(), decorators)]);
  const answers = [];
  for (const user of ['ada', 'bob', undefined, 'undefined', 'ada', undefined])
    answers.push(await read('/', user && { 'x-user': user }));
  // A request with no user is never cached.
  expect(answers).toEqual([1, 2, 3, 4, 1, 5].map((call) => `call ${call}`));
  banned.add('ada');
  expect((await send('/', { headers: { 'x-user': 'ada' } })).status).toBe(403);
});

it('keeps host names apart', async () => {
  const { url } = await serve([controller(counter(), [Get(), CachedRoute()])]);
  const answers = [];
  for (const host of ['acme.test:1', 'bolt.test:1', 'acme.test:2'])
    answers.push(await text(await new Promise((resolve) => get(url, { headers: { host } }, resolve))));
  expect(answers).toEqual(['call 1', 'call 2', 'call 1']);
});

it('keeps versions of one URL apart', async () => {
  const controllers = ['1', '2'].map((version) =>
    controller(() => version, [Get(), CachedRoute()], { version }),
  );
  const { read } = await serve(controllers, (app) =>
    app.enableVersioning({ type: VersioningType.HEADER, header: 'v' }),
  );
  expect([await read('/', { v: '1' }), await read('/', { v: '2' })]).toEqual(['1', '2']);
});

it('stores no exception', async () => {
  const outcomes = [() => Promise.reject(new NotFoundException()), () => 'found'];
  const { send } = await serve([controller(() => outcomes.shift()(), [Get(), CachedRoute()])]);
  expect([(await send('/')).status, (await send('/')).status]).toEqual([404, 200]);
});

it.each([0, 3, 300_000])(
  'caches a StreamableFile of a Buffer of %i bytes, with its headers',
  async (size) => {
    let calls = 0;
    const options = { type: 'application/pdf', disposition: 'attachment; filename="a.pdf"' };
    const handle = () => new StreamableFile(Buffer.alloc(size, ++calls), { ...options });
    const { send } = await serve([controller(handle, [Get(), CachedRoute()])]);
    for (const response of [await send('/'), await send('/')]) {
      const headers = ['type', 'disposition', 'length'].map((name) =>
        response.headers.get(`content-${name}`),
      );
      expect(headers).toEqual([options.type, options.disposition, `${size}`]);
      expect(Buffer.from(await response.arrayBuffer()).equals(Buffer.alloc(size, 1))).toBe(true);
    }
  },
);

it('gives each request a stream of its own, and stores none', async () => {
  const handle = gatedLoader(() => new StreamableFile(Readable.from(['one ', 'two'])));
  const arrived = vi.fn(() => []);
  const { read } = await serve([controller(handle, [Get(), CachedRoute({ namespaces: arrived })])]);
  const together = [read('/'), read('/')];
  await expect.poll(() => [arrived.mock.calls.length, handle.calls]).toEqual([2, 1]);
  handle.release();
  expect([...(await Promise.all(together)), await read('/'), handle.calls]).toEqual([
    'one two',
    'one two',
    'one two',
    3,
  ]);
});

it.each([Res(), Res({ passthrough: true }), Next()])(
  'refuses a handler that takes the response: %#',
  async (parameter) => {
    class Pages {
      show() {}
    }
    parameter(Pages.prototype, 'show', 0);
    expect(await failure(() => decorate(Pages, { show: [CachedRoute()] }))).toEqual(
      coded('UNSUPPORTED', /@Res\(\).*@Header\(\)/),
    );
  },
);

it('does not cache a request if an item of `vary` is undefined, but does if it is null', async () => {
  const vary = ({ path }) => ['en', path === '/null' ? null : undefined];
  const { read } = await serve([controller(counter(), [Get(':id'), CachedRoute({ vary })])]);
  const answers = [];
  for (const path of ['/missing', '/missing', '/null', '/null']) answers.push(await read(path));
  expect(answers).toEqual(['call 1', 'call 2', 'call 3', 'call 3']);
});

it.each([Req(), Headers('x-user'), createParamDecorator(() => 'user')()])(
  'needs `vary` if the handler takes more than the URL: %#',
  async (parameter) => {
    class Pages {
      show() {}
    }
    parameter(Pages.prototype, 'show', 0);
    expect(await failure(() => decorate(Pages, { show: [CachedRoute()] }))).toEqual(
      coded('INVALID_OPTION', /"vary"/),
    );
    decorate(Pages, { show: [CachedRoute({ vary: () => null })] });
  },
);

it("runs the route's own interceptor on a hit, and refuses the order in which it would not", async () => {
  const intercept = vi.fn((_, next) => next.handle());
  const { read, send } = await serve([
    controller(counter(), [Get('above'), CachedRoute(), UseInterceptors({ intercept })]),
    controller(counter(), [Get('below'), UseInterceptors({ intercept }), CachedRoute()]),
  ]);
  expect([await read('/above'), await read('/above'), intercept.mock.calls.length]).toEqual([
    'call 1',
    'call 1',
    2,
  ]);
  expect((await send('/below')).status).toBe(500);
});

it('refuses server-sent events, whose last value never comes', async () => {
  const { read } = await serve([controller(() => NEVER, [Sse(), CachedRoute()])]);
  expect(await read('/')).toMatch(/cannot be cached|Internal server error/);
});

it('needs `vary` in a request-scoped controller', async () => {
  const scoped = (options) => controller(counter(), [Get(), CachedRoute(options)], { scope: Scope.REQUEST });
  expect(await failure(() => serve([scoped()]))).toEqual(coded('INVALID_OPTION', /request-scoped.*"vary"/));
  const { read } = await serve([scoped({ vary: () => null })]);
  expect([await read('/'), await read('/')]).toEqual(['call 1', 'call 1']);
});

it('checks the handler that a request-scoped subclass inherits, or else its own', async () => {
  const Base = controller(counter(), [Get(), CachedRoute()]);
  class Inheriting extends Base {}
  class Overriding extends Base {
    show() {
      return 'own';
    }
  }
  decorate(Overriding, { show: [Get(), CachedRoute({ vary: () => null })] });
  for (const type of [Inheriting, Overriding]) Controller({ scope: Scope.REQUEST })(type);
  expect(await failure(() => serve([Inheriting]))).toEqual(
    coded('INVALID_OPTION', /Inheriting.show.*"vary"/),
  );
  expect(await (await serve([Overriding])).read('/')).toBe('own');
});
