import { internalsOf } from '../api/internals';
import type { Cache, Namespace } from '../api/types';
import { TidemarkError } from '../errors';
import type { Duration } from '../input/duration';
import { checkOptions, oneOf } from '../input/options';

/** Options of `keyvStore`. */
export interface KeyvStoreOptions {
  /**
   * Drops a `set` if the key was deleted after the `get` that missed it, since the value may be out of date.
   * Default: `true`.
   */
  fence?: boolean;
}

/** A storage adapter for Keyv 5 and 6. */
export interface KeyvStore {
  /** The adapter's options, which Keyv reads. */
  opts: {
    /** `'redis'` if the cache can list its keys, since Keyv 5 iterates only over dialects that it knows. */
    dialect?: string;
  };
  /** Keyv's namespace, which Keyv assigns. The entries are in the cache's namespace `keyv:<namespace>`. */
  namespace?: string | undefined;
  /** Returns the value, or `undefined` for a miss. */
  get<Value>(key: string): Promise<Value | undefined>;
  /** Returns the values in the order of `keys`, with `undefined` for each miss. */
  getMany<Value>(keys: string[]): Promise<(Value | undefined)[]>;
  /**
   * Stores a value for `ttl` milliseconds (default: the cache's `ttl`). Returns `false` if the value was dropped,
   * for example because the key was deleted after the `get` that missed.
   */
  set(key: string, value: unknown, ttl?: number): Promise<boolean>;
  /** Stores several values. Returns a boolean for each, which is `false` if the value was dropped. */
  setMany(
    items: {
      /** The key to store the value under. */
      key: string;
      /** The value to store. */
      value: unknown;
      /** How long the entry lives, in milliseconds. Default: the cache's `ttl`. */
      ttl?: number;
    }[],
    // biome-ignore lint/suspicious/noExplicitAny: Keyv 5 passes the answers on, but its adapter type demands void
  ): Promise<any>;
  /** Returns `true` if the key has a value. */
  has(key: string): Promise<boolean>;
  /** Returns whether each key has a value, in the order of `keys`. */
  hasMany(keys: string[]): Promise<boolean[]>;
  /** Deletes a key. Returns `true` if it had a value. */
  delete(key: string): Promise<boolean>;
  /** Deletes these keys. Returns `true` if any of them had a value. */
  deleteMany(keys: string[]): Promise<boolean>;
  /** Drops every entry of this Keyv's namespace, with one invalidation. */
  clear(): Promise<void>;
  /** Yields each key with its value. It is there only if every tier can list its keys, which memcached cannot. */
  iterator?<Value>(namespace?: string): AsyncGenerator<[string, Awaited<Value> | undefined], void>;
  /** Does nothing, since the store emits no events. Failures reject, or go to the cache's `onError`. */
  on(event: string, listener: (...args: never[]) => void): KeyvStore;
}

/**
 * A Keyv store on a cache. Its entries are in the namespace `keyv:<Keyv's namespace>`, so `clear()` is one
 * delete. Make one store for each Keyv. The store never closes the cache.
 */
export function keyvStore(cache: Cache, options: KeyvStoreOptions = {}): KeyvStore {
  const internals = internalsOf(cache, 'keyvStore()');
  checkOptions(options, ['fence'], 'keyvStore()');
  const force = !oneOf(options.fence ?? true, [true, false], 'fence');
  let current: { name: string; handle: Namespace } | undefined;
  const name = (): string => `keyv:${store.namespace ?? ''}`;

  /**
   * Reuses one handle, which remembers a `get` that missed and so fences the next `set` against a `clear`.
   * Another store's miss does not count, since Keyv's callers expect a `set` after a `clear` to be stored.
   */
  function handle(): Namespace {
    if (current?.name !== name())
      current = { name: name(), handle: internals.keepMissesApart(cache.namespace(name())) };
    return current.handle;
  }

  async function setMany(given: { key: string; value: unknown; ttl?: Duration }[]): Promise<boolean[]> {
    const items = given.map(({ key, value, ttl }) => ({ key, value, ttl: durationOf(ttl) }));
    const isExpired = ({ ttl }: { ttl?: Duration }): boolean => typeof ttl === 'number' && ttl < 0;
    try {
      await handle().delete(items.filter(isExpired).map(({ key }) => key));
      const live = items.filter((item) => !isExpired(item));
      const dropped = new Set(await internals.store(handle(), live, { force }));
      return items.map(({ key }) => !dropped.has(key));
    } catch (error) {
      // Keyv 5 swallows the error, so a bad TTL would silently turn caching off. A tier's failure is reported already.
      if (error instanceof TidemarkError && error.tiers.length === 0) internals.runtime.monitor.report(error);
      throw error;
    }
  }

  async function* iterator<Value>(): AsyncGenerator<[string, Awaited<Value> | undefined], void> {
    const entries = handle();
    for await (const key of entries.keys()) {
      const value = await entries.get<Value>(key);
      if (value !== undefined) yield [key, value];
    }
  }

  // Keyv 6 leaves the namespace to a store only if it has that property and all these methods. The methods must be
  // async functions, or Keyv treats the store as a Map.
  const store: KeyvStore = {
    // Keyv 5 offers its iterator only for a dialect that it knows.
    ...(internals.canList ? { opts: { dialect: 'redis' }, iterator } : { opts: {} }),
    namespace: undefined,
    get: async (key) => handle().get(key),
    getMany: async (keys) => handle().getMany(keys),
    set: async (key, value, ttl) => (await setMany([{ key, value, ttl }]))[0],
    setMany,
    has: async (key) => handle().has(key),
    hasMany: async (keys) => Promise.all(keys.map(store.has)),
    delete: async (key) => store.deleteMany([key]),
    async deleteMany(keys): Promise<boolean> {
      const existed = await store.hasMany(keys);
      await handle().delete(keys);
      return existed.includes(true);
    },
    clear: async () => cache.invalidate(name()),
    on: () => store,
  };
  return store;
}

/** Keyv's TTL is in milliseconds, even as a numeric string from the environment. Zero means that no TTL was given. */
function durationOf(ttl: Duration | undefined): Duration | undefined {
  return (typeof ttl === 'string' && !Number.isNaN(Number(ttl)) ? Number(ttl) : ttl) || undefined;
}
