import type { Inspection } from '../core/inspect/inspect';
import type { BatchLoader, Loader } from '../core/loader/context';
import type { CacheEvent } from '../core/runtime/events';
import type { LabelStats } from '../core/runtime/labels';
import type { Counters } from '../core/runtime/monitor';
import type { Duration } from '../input/duration';
import type { Names } from '../input/names';
import type { Freshness, LoadOptions, OverwriteOptions, SetOptions } from './options';

/** One entry for `setMany`. */
export interface SetItem<T = unknown> {
  /** The key to store the value under. */
  key: string;
  /** The value to store. */
  value: T;
  /** How long this entry lives. Default: the `ttl` in the options of `setMany`, or else the cache's `ttl`. */
  ttl?: Duration;
}

/** Options of `wrap`. */
export interface WrapOptions<Args extends unknown[], Result = unknown> extends Freshness {
  /** The start of each cache key. It must be unique among wrapped functions, and the same in every process. */
  name: string;
  /** The namespaces of its entries, or a function that gives them for a call's arguments. */
  namespaces?: readonly string[] | ((...args: Args) => readonly string[]);
  /**
   * Returns plain data that identifies a call, such as `(filter) => [filter.team, filter.page]`. It must cover all that
   * the result depends on. The function then gets its caller's own arguments, which may be of any type.
   * Default: all the arguments identify the call, and the function gets copies of them.
   */
  key?: (...args: Args) => unknown;
  /** Returns the tags for a result, as a loader would pass them to `addTags`. Not called for `undefined`. */
  tags?: (result: Exclude<Result, undefined>, ...args: Args) => readonly string[];
}

/** A function whose results are cached by its arguments, as `wrap` returns it. */
export interface Wrapped<Args extends unknown[], Result> {
  /** Returns the cached result for these arguments. On a miss, calls the function and stores its result. */
  (...args: Args): Promise<Result>;
  /** Drops the entry for these arguments. */
  delete(...args: Args): Promise<void>;
  /** Recomputes and stores the entry for these arguments. Other callers get the old one meanwhile. */
  refresh(...args: Args): Promise<Result>;
  /** Reports what each tier holds for these arguments, and why that is or is not a hit. */
  inspect(...args: Args): Promise<Inspection[]>;
}

/** A handle, as `namespace()` returns it: the cache's methods, for the entries in one set of namespaces. */
export interface Namespace {
  /** Returns the cached value, or `undefined` for a miss. */
  get<T = unknown>(key: string): Promise<T | undefined>;
  /** Returns the cached values in the order of `keys`, with `undefined` for each miss. */
  getMany<T = unknown>(keys: readonly string[]): Promise<(T | undefined)[]>;
  /**
   * Stores a value. If an earlier `get` missed the key, and the key was deleted or invalidated since, the value may
   * be out of date and is not stored. `force: true` stores it anyway.
   */
  set<T>(key: string, value: T, options?: OverwriteOptions): Promise<void>;
  /** Stores several values, each as `set` would. If one is invalid or too large, none is stored. */
  setMany<T>(items: readonly SetItem<T>[], options?: OverwriteOptions): Promise<void>;
  /**
   * Returns the cached value. On a miss, calls `loader` and stores its result, unless that is `undefined`.
   * Concurrent callers share one load, also across processes that share a tier.
   *
   * @example
   * const user = await cache.namespace('users').getOrLoad(id, () => findUser(id), { ttl: '5m' });
   */
  getOrLoad<T>(key: string, loader: Loader<T>, options?: LoadOptions): Promise<T>;
  /**
   * Returns the values in the order of `keys`, and loads the missing ones in a batch. `loader` gets the missing
   * keys and returns a `Map`. A key that it leaves out yields `undefined`.
   */
  getOrLoadMany<T>(
    keys: readonly string[],
    loader: BatchLoader<T>,
    options?: LoadOptions,
  ): Promise<(T | undefined)[]>;
  /** Drops the entries with these keys. By default it rejects unless the delete reached every tier. */
  delete(...keys: Names): Promise<void>;
  /**
   * Drops every entry that is in any one of this handle's namespaces.
   *
   * Warning: more namespaces drop more, not less. `namespace('users').namespace('tenant:7').invalidate()` drops
   * every tenant's users, and everything of tenant 7.
   */
  invalidate(): Promise<void>;
  /**
   * Returns a handle for the entries in these namespaces, added to any that this handle has. It is cheap and needs
   * no closing.
   */
  namespace(...names: Names): Namespace;

  /**
   * Returns a function that calls `fn` and caches its results by its arguments.
   *
   * @example
   * const getUser = cache.wrap(findUser, { name: 'getUser', namespaces: ['users'] });
   * const user = await getUser(7);
   */
  wrap<Args extends unknown[], Result>(
    fn: (...args: Args) => Result | PromiseLike<Result>,
    options: WrapOptions<Args, Result>,
  ): Wrapped<Args, Result>;

  /** Returns `true` if `get` would find a value. */
  has(key: string): Promise<boolean>;
  /** Returns the entry's remaining life in milliseconds, or `undefined` for a miss. */
  ttl(key: string): Promise<number | undefined>;
  /** Gives an entry a new TTL, counted from now. Returns `false` for a miss. */
  expire(key: string, ttl: Duration): Promise<boolean>;
  /** Restarts an entry's life with the TTL that it already has. Returns `false` for a miss. */
  touch(key: string): Promise<boolean>;
  /** Stores a value unless the key has one, atomically across processes. Returns `true` if it stored. */
  setIfAbsent<T>(key: string, value: T, options?: SetOptions): Promise<boolean>;
  /**
   * Atomically adds the whole number `by` (default: 1) to a counter, and returns the new value. A missing counter
   * starts at 0, and is created with `options`.
   */
  increment(key: string, by?: number, options?: SetOptions): Promise<number>;
  /**
   * Atomically subtracts the whole number `by` (default: 1) from a counter, and returns the new value. A missing
   * counter starts at 0, and is created with `options`.
   */
  decrement(key: string, by?: number, options?: SetOptions): Promise<number>;
  /**
   * Yields the keys that `get` would find through this handle, in no order. Every tier must be able to list its
   * keys, which memcached and S3 cannot.
   */
  keys(options?: {
    /** Yields only the keys that start with this text. Default: all keys. */
    prefix?: string;
  }): AsyncIterableIterator<string>;
  /**
   * Drops this handle's entries whose keys start with `prefix`. Every tier must be able to list its keys, which
   * memcached and S3 cannot.
   */
  deleteByPrefix(prefix: string): Promise<void>;
  /**
   * Drops the entries of exactly this set of namespaces, by scanning. Entries that are also in other namespaces
   * stay: `invalidate()` drops those too. Every tier must be able to list its keys.
   */
  clear(): Promise<void>;
  /** Reports what each tier holds for a key, nearest first, and why that is or is not a hit. */
  inspect(key: string): Promise<Inspection[]>;
}

/** A cache, as `createCache` returns it. Its own reads and writes are for keys in no namespace. */
export interface Cache extends Namespace {
  /**
   * Drops each name both as a key and as a namespace or tag: `delete('users')` also invalidates the namespace
   * `users`. By default it rejects unless the delete reached every tier.
   */
  delete(...names: Names): Promise<void>;
  /**
   * Drops every entry that has any of these namespaces or tags. By default it rejects unless the invalidation
   * reached every tier.
   */
  invalidate(...namespaces: Names): Promise<void>;
  /**
   * Drops everything under the cache's prefix, in all namespaces. Every tier must be able to list its keys, which
   * memcached and S3 cannot.
   */
  clear(): Promise<void>;
  /**
   * Runs `fn`, which should contain a whole database transaction. Inside, reads miss and nothing is stored. Deletes
   * and invalidations wait until the outermost `fn` settles, and each `set` becomes such a delete.
   */
  transaction<T>(fn: () => T | PromiseLike<T>): Promise<T>;
  /** Calls `listener` with every event, such as a hit, a miss or an error. Returns a function that unsubscribes. */
  subscribe(listener: (event: CacheEvent) => void): () => void;
  /** Checks whether each tier answers, and how fast. A tier's failure is in its result, and is not thrown. */
  ping(): Promise<PingResult[]>;
  /** Returns this cache's counts of hits, misses, loads and errors, and the state of its tiers. It does no I/O. */
  stats(): Stats;
  /**
   * Waits up to five seconds for writes and refreshes, then closes the storages and the bus. Clients that you
   * passed in stay open.
   */
  close(): Promise<void>;
  /** Closes the cache at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** One tier's answer to `ping`. */
export interface PingResult {
  /** The tier's name, such as `'redis'`. */
  tier: string;
  /** True if the ping was answered. */
  ok: boolean;
  /** How long the ping took, in milliseconds. */
  latency: number;
  /** Why the ping failed, if it did. */
  error?: Error;
  /** The result for each server, if the tier has several servers. */
  servers?: ServerPing[];
}

/** One server's part of a `PingResult`. */
export interface ServerPing extends Pick<PingResult, 'ok' | 'latency' | 'error'> {
  /** The server's name, usually its address. */
  name: string;
}

/** What `stats()` returns. */
export interface Stats extends Counters {
  /** Failed storage calls, in all tiers. */
  tierErrors: number;
  /** Deletes that have yet to reach a tier or the bus, and are in the retry queue. */
  pendingInvalidations: number;
  /** Keys that memory tiers evicted because they were full. */
  evictions: number;
  /** Keys in memory tiers, version keys and leases included. */
  entries: number;
  /** The bytes that memory tiers count against their `maxBytes`. */
  bytes: number;
  /** The figures for each tier, nearest first. */
  tiers: TierStats[];
  /** Hits and misses for each label, if the cache has the option `label`. */
  labels?: LabelStats[];
}

/** One tier's part of `Stats`. */
export interface TierStats {
  /** The name of the tier, such as `'redis'`, or of the server. */
  name: string;
  /** Keys that this tier answered. */
  hits: number;
  /** Entries copied here from a deeper tier. */
  promotions: number;
  /** Storage calls that failed. */
  errors: number;
  /**
   * False while the circuit breaker of any of the tier's servers is open, or while the tier is local and the bus is
   * down.
   */
  available: boolean;
  /** Calls that are queued and not yet sent. */
  queued: number;
  /** The figures for each server, if the tier has several servers. */
  servers?: ServerStats[];
}

/** One server's part of `TierStats`. */
export type ServerStats = Pick<TierStats, 'name' | 'available' | 'errors' | 'queued'>;
