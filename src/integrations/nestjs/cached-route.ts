// The interceptor that caches GET routes, and the decorator that puts it on a route.
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { CallHandler, ExecutionContext, NestInterceptor, StreamableFile } from '@nestjs/common';
import type { Observable } from 'rxjs';
import { type InnerContext, internalsOf } from '../../api/internals';
import { DEFAULT_POLICY, FRESHNESS, type Freshness, resolvePolicy } from '../../api/options';
import { TidemarkError } from '../../errors';
import { keyFromResult } from '../../input/arguments';
import { checkArray, checkOptions, optionalFunction } from '../../input/options';
import { applicationOf, injectApplication } from './injection';
import { methodLabel, refuseResponseParameter } from './methods';
import { nestCommon, rxjs } from './peers';
import { interceptorsOf, isServerSentEvents, takesOnlyUrl, versionsOf } from './route-metadata';

/** Options of `@CachedRoute`. `Request` is the type of your platform's request. */
export interface CachedRouteOptions<Request> extends Freshness {
  /** The namespaces of the route's responses, or a function that gives them for a request. Default: none. */
  namespaces?: readonly string[] | ((request: Request) => readonly string[]);
  /**
   * Returns plain data to add to the key, such as the user's id or a header. If the result is `undefined`, or has an item
   * that is, the request is not cached. Default: the key has only the host name and the URL, so all users get the same response.
   */
  vary?: (request: Request) => unknown;
}

/** What Express and Fastify both have. */
interface HttpRequest {
  method: string;
  hostname: string;
  originalUrl: string;
}

/** What is stored for a response. */
type Stored = { body: unknown } | { file: Buffer; options: StreamableFile['options'] } | undefined;

const OPTIONS = Symbol('tidemark.route');
/** On a controller's prototype: the names of its cached handlers, with those that it inherits. */
const HANDLERS = Symbol('tidemark.handlers');

/**
 * Caches what a GET route returns, by its host name and URL. If the response also depends on the user or on a header,
 * add that with `vary`. Guards run on every request, and the handler only on a miss.
 */
// biome-ignore lint/suspicious/noExplicitAny: the request's type depends on the platform and the guards, as in Nest's own API
export function CachedRoute<Request = any>(options: CachedRouteOptions<Request> = {}): MethodDecorator {
  checkOptions(options, ['namespaces', 'vary', ...FRESHNESS], '@CachedRoute');
  optionalFunction(options.vary, 'vary');
  if (typeof options.namespaces !== 'function') checkArray(options.namespaces ?? [], 'namespaces');
  resolvePolicy(DEFAULT_POLICY, options);
  return (prototype, property, descriptor): void => {
    const label = methodLabel('@CachedRoute', prototype, property, descriptor);
    refuseResponseParameter(prototype, property, label);
    if (!options.vary && !takesOnlyUrl(prototype, property))
      throw missingVary(label, 'takes more from the request than its URL');
    Reflect.defineMetadata(
      HANDLERS,
      [...(Reflect.getMetadata(HANDLERS, prototype) ?? []), property],
      prototype,
    );
    injectApplication(RouteInterceptor.prototype);
    Reflect.defineMetadata(OPTIONS, options, descriptor.value as object);
    nestCommon().UseInterceptors(RouteInterceptor)(prototype, property, descriptor);
  };
}

/** For a controller that Nest creates for each request, and whose responses may therefore depend on the user. */
export function requireVary(prototype: object | null): void {
  if (!prototype) return;
  for (const property of Reflect.getMetadata(HANDLERS, prototype) ?? []) {
    // A subclass may have replaced the handler, and with it the options.
    const options = Reflect.getMetadata(OPTIONS, Reflect.get(prototype, property));
    if (options && !options.vary)
      throw missingVary(
        `${prototype.constructor.name}.${String(property)}`,
        'is in a request-scoped controller',
      );
  }
}

function missingVary(label: string, reason: string): TidemarkError {
  return new TidemarkError(
    'INVALID_OPTION',
    `${label} ${reason}, so one user's response could go to another. Give @CachedRoute a "vary" function that returns what else the response depends on, or null if nothing.`,
  );
}

class RouteInterceptor implements NestInterceptor {
  async intercept(context: ExecutionContext, next: CallHandler): Promise<Observable<unknown>> {
    const request = context.switchToHttp().getRequest<HttpRequest>();
    if (context.getType() !== 'http' || !['GET', 'HEAD'].includes(request.method)) return next.handle();
    const [controller, handler] = [context.getClass(), context.getHandler()];
    const options: CachedRouteOptions<HttpRequest> = Reflect.getMetadata(OPTIONS, handler);
    const { namespaces = [], vary, ...freshness } = options;
    const label = `${controller.name}.${handler.name}`;
    const { cache } = applicationOf(this, label);
    checkHandler(handler, label);
    const value = vary ? vary(request) : null;
    // A misspelt field, or a guard that did not run, would otherwise give all users the same key.
    if (hasUndefined(value)) return next.handle();

    const names = typeof namespaces === 'function' ? namespaces(request) : namespaces;
    checkArray(names, 'The namespaces of @CachedRoute');
    // With versioning by header, controllers of one name can serve the same URL.
    const route = JSON.stringify([label, request.hostname, ...versionsOf(controller, handler)]);
    const { codec } = internalsOf(cache, '@CachedRoute').runtime.settings;
    const key = keyFromResult(route, 'vary', { url: request.originalUrl, value }, codec);

    const stored = await (names.length > 0 ? cache.namespace(names) : cache).getOrLoad(
      key,
      async (load) => toStored(await rxjs().lastValueFrom(next.handle()), load as InnerContext),
      freshness,
    );
    return rxjs().of(fromStored(stored));
  }
}

/** The decorators above `@CachedRoute` are applied after it, so these checks wait for a request. */
function checkHandler(handler: object, label: string): void {
  if (isServerSentEvents(handler))
    throw new TidemarkError(
      'UNSUPPORTED',
      `${label} sends server-sent events, which cannot be cached. Remove @CachedRoute.`,
    );
  if (interceptorsOf(handler).at(-1) === RouteInterceptor) return;
  throw new TidemarkError(
    'UNSUPPORTED',
    `${label} has an interceptor that would not run on a hit. Put @CachedRoute above @UseInterceptors.`,
  );
}

function hasUndefined(value: unknown): boolean {
  return typeof value === 'object' && value !== null
    ? Object.values(value).includes(undefined)
    : value === undefined;
}

async function toStored(result: unknown, load: InnerContext): Promise<Stored> {
  if (result === undefined) return undefined;
  if (!(result instanceof nestCommon().StreamableFile)) return { body: result };
  const stream = result.getStream();
  if (holdsOnlyBuffer(stream)) return { file: await buffer(stream), options: { ...result.options } };
  // A stream can be read once, so the requests that waited for this one each run the handler themselves.
  load.withhold();
  return { body: result };
}

/** For a Buffer, Nest makes a bare Readable and pushes the bytes into it. Any other stream has a `_read` to call. */
function holdsOnlyBuffer(stream: Readable): boolean {
  return stream._read === Readable.prototype._read;
}

function fromStored(stored: Stored): unknown {
  if (stored && 'file' in stored)
    return new (nestCommon().StreamableFile)(stored.file, { ...stored.options });
  return stored?.body;
}
