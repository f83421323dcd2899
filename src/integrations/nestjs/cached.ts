import type { Freshness } from '../../api/options';
import type { Cache, WrapOptions } from '../../api/types';
import { checkWrapValues, WRAP_OPTIONS } from '../../api/wrap';
import { checkArray, checkOptions, optionalFunction } from '../../input/options';
import type { CachedMethod } from './entry-names';
import { applicationOf, moduleRefOf } from './injection';
import {
  type AsyncMethodDecorator,
  type Method,
  methodLabel,
  refuseResponseParameter,
  replaceMethod,
} from './methods';

/** Options of `@Cached`. Each function gets the provider as `this`. */
export interface CachedOptions<This, Args extends unknown[], Result> extends Freshness {
  /** Stands for the method in each cache key, after the name of its module. Default: the names of the class and the method, such as `Users.find`. */
  name?: string;
  /**
   * Returns text that tells apart providers which would otherwise have the same keys, as in a dynamic module that is
   * registered twice. Providers with the same text share their entries. It runs at an instance's first call, and must
   * give the same text in every process. Default: none, and such providers stop the application.
   */
  instanceId?: (this: This) => string;
  /** The namespaces of the method's entries, or a function that gives them for a call. Default: none. */
  namespaces?: readonly string[] | ((this: This, ...args: Args) => readonly string[]);
  /**
   * Returns plain data that identifies a call. It must cover all that the result depends on, also a tenant or user that
   * the provider takes from the request. The method then gets its caller's own arguments, which may be of any type.
   * Default: all the arguments identify the call, and the method gets copies of them. A request-scoped or transient
   * provider has no default.
   */
  key?: (this: This, ...args: Args) => unknown;
  /** Returns the tags for a result. It is not called for `undefined`. Default: none. */
  tags?: (this: This, result: Exclude<Result, undefined>, ...args: Args) => readonly string[];
}

const methodsByPrototype = new WeakMap<object, CachedMethod[]>();

/**
 * Caches the results of a provider's async method by its arguments, as `cache.wrap` does for a function.
 * Drop the results by their namespaces, with `@Invalidates` or `cache.invalidate`.
 */
export function Cached<This extends object, Args extends unknown[], Result>(
  options: NoInfer<CachedOptions<This, Args, Result>> = {},
): AsyncMethodDecorator<This, Args, Result> {
  checkOptions(options, [...WRAP_OPTIONS, 'instanceId'], '@Cached');
  const { instanceId, ...sharedWithWrap } = options;
  optionalFunction(instanceId, 'instanceId');
  if (typeof options.namespaces !== 'function') checkArray(options.namespaces ?? [], 'namespaces');
  return (prototype, property, descriptor): void => {
    const label = methodLabel('@Cached', prototype, property, descriptor);
    refuseResponseParameter(prototype, property, label);
    const method: CachedMethod = {
      prototype,
      property,
      name: options.name ?? label,
      hasKey: options.key !== undefined,
      instanceId: instanceId as CachedMethod['instanceId'],
    };
    const wrapOptions = { ...sharedWithWrap, name: method.name } as WrapOptions<unknown[]>;
    checkWrapValues(wrapOptions);
    methodsByPrototype.set(prototype, [...(methodsByPrototype.get(prototype) ?? []), method]);
    const byInstance = new WeakMap<
      object,
      { cache: Cache; call: (...args: unknown[]) => Promise<unknown> }
    >();

    replaceMethod(
      prototype,
      descriptor,
      (original): Method =>
        async function (...args): Promise<unknown> {
          const { cache, entryNames } = applicationOf(this, label);
          let wrapped = byInstance.get(this);
          if (wrapped?.cache !== cache) {
            const name = entryNames.nameFor(method, this, moduleRefOf(this));
            const ownOptions = { ...bindFunctions(wrapOptions, this), name };
            wrapped = { cache, call: cache.wrap(original.bind(this), ownOptions) };
            byInstance.set(this, wrapped);
          }
          return wrapped.call(...args);
        },
    );
  };
}

/** The cached methods of an instance, with those that it inherits and does not override. */
export function cachedMethodsOf(instance: object): CachedMethod[] {
  const prototype: object | null = Object.getPrototypeOf(instance);
  if (!prototype) return [];
  const inherited = cachedMethodsOf(prototype).filter(({ property }) => !Object.hasOwn(prototype, property));
  return [...(methodsByPrototype.get(prototype) ?? []), ...inherited];
}

function bindFunctions(options: WrapOptions<unknown[]>, instance: object): WrapOptions<unknown[]> {
  const { namespaces, key, tags } = options;
  return {
    ...options,
    namespaces: typeof namespaces === 'function' ? namespaces.bind(instance) : namespaces,
    key: key?.bind(instance),
    tags: tags?.bind(instance),
  };
}
