// How a decorated method finds its application's cache. The cache is kept for each instance, and never for a class,
// because several applications in one process share their classes.
import { isCache } from '../../api/internals';
import type { Cache } from '../../api/types';
import { TidemarkError } from '../../errors';
import { nestCommon } from './peers';

/** The injection token of the application's cache: `@Inject(TIDEMARK_CACHE) private readonly cache: Cache`. */
export const TIDEMARK_CACHE = 'TIDEMARK_CACHE';

const CACHE = Symbol('tidemark.cache');

/**
 * The singletons that their class does not describe: those from `useFactory` and `useValue`, into which Nest injects no
 * property, and those of a class that is provided more than once. `provider` names the module and the token.
 */
export const specialInstances: WeakMap<object, { cache: Cache; provider: string }> = new WeakMap();

/** Makes Nest put the cache into each instance that it creates of this class, whatever the provider's scope. */
export function injectCache(prototype: object): void {
  if (CACHE in prototype) return;
  Object.defineProperty(prototype, CACHE, { value: undefined, writable: true });
  const { Inject, Optional } = nestCommon();
  Inject(TIDEMARK_CACHE)(prototype, CACHE);
  // Optional, so that a missing module gets the error of `cacheOf`, which names the fix.
  Optional()(prototype, CACHE);
}

/** True for an instance of a decorated class into which Nest has injected no cache. */
export function lacksInjectedCache(instance: object): boolean {
  // The prototype is asked first, since a provider may be a Proxy that throws outside a request.
  const prototype: object | null = Object.getPrototypeOf(instance);
  return prototype !== null && CACHE in prototype && !Object.hasOwn(instance, CACHE);
}

/** `method` names the caller, for the error. */
export function cacheOf(instance: object | undefined, method: string): Cache {
  const cache: Cache | undefined =
    instance && (Reflect.get(instance, CACHE) ?? specialInstances.get(instance)?.cache);
  // A testing module's `useMocker` supplies a mock for a cache that nothing provides.
  if (isCache(cache)) return cache;
  throw new TidemarkError(
    'UNSUPPORTED',
    `${method} has no cache. Import TidemarkModule.forRoot() in your root or testing module, and call the method on an instance that Nest has made: not one from "new", and not from its constructor. An instance from useFactory or useValue must be a singleton, and gets its cache in app.init().`,
  );
}
