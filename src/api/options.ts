import type { Codec } from '../codec/codec';
import { msgpack } from '../codec/msgpack';
import type { Bus } from '../contract/bus';
import type { Storage } from '../contract/storage';
import { type Clock, systemClock } from '../core/runtime/clock';
import type { Labeller } from '../core/runtime/labels';
import type { Settings } from '../core/runtime/runtime';
import type { Policy } from '../core/slot/entry';
import type { Chain } from '../core/tier/chain';
import type { TidemarkError } from '../errors';
import { type Duration, parseDuration } from '../input/duration';
import {
  checkOptions,
  hasMethods,
  integer,
  invalidOption,
  oneOf,
  optionalFunction,
  switchable,
} from '../input/options';

/** How long an entry lives. Set on the cache, and overridden per call. */
export interface Lifetime {
  /**
   * How long an entry lives, in milliseconds or as text such as `'30s'`. Default: the cache's setting, or else
   * `'1h'`.
   */
  ttl?: Duration;
  /**
   * For this long after an entry expires, serve it and reload it in the background. An invalidated entry is never
   * served. Default: the cache's setting, or else off.
   */
  staleWhileRevalidate?: Duration | false;
  /**
   * For this long after an entry expires, serve it if its loader fails. An invalidated entry is never served.
   * Default: the cache's setting, or else off.
   */
  staleIfError?: Duration | false;
  /**
   * Shortens each TTL by a random fraction up to this one (`0.1` is 10%), so that entries do not all expire
   * together. Default: the cache's setting, or else 0.
   */
  jitter?: number;
  /**
   * The longest that a value is kept, even if it is served after expiry or renewed by an ETag or `touch`.
   * Default: the cache's setting, or else `Infinity`.
   */
  maxTtl?: Duration;
}

/** How long an entry lives, and how a loader's result is stored. Set on the cache, and overridden per call. */
export interface Freshness extends Lifetime {
  /**
   * How long to remember that a loader returned `undefined`, instead of calling it again. Default: the cache's
   * setting, or else off.
   */
  negativeTtl?: Duration | false;
  /**
   * Called with the promise of each background refresh, for platforms that freeze the CPU between requests.
   * Default: the cache's setting, or else none.
   */
  waitUntil?: (refresh: Promise<void>) => void;
  /**
   * What to do with a loader's result that cannot be stored: `'reject'` the call, or `'skip'` caching and tell
   * `onError`. Default: the cache's setting, or else `'reject'`. Cached pools default to `'skip'`.
   */
  unstorable?: 'reject' | 'skip';
  /**
   * Tags an entry with the namespaces and tags of all that its loader read from this cache, so that invalidating
   * those drops it too. Default: the cache's setting, or else `false`.
   */
  inheritTags?: boolean;
}

/** Options of every write. */
export interface SetOptions extends Lifetime {
  /** Tags for the entry: `cache.invalidate(tag)` drops it, and a read need not name them. Default: none. */
  tags?: readonly string[];
}

/** Options of `set` and `setMany`. */
export interface OverwriteOptions extends SetOptions {
  /**
   * Stores the value even if the key was deleted or invalidated after an earlier `get` missed it. Use it only for a
   * value that is known to be current. Default: `false`.
   */
  force?: boolean;
}

/** Options of `getOrLoad` and `getOrLoadMany`. */
export interface LoadOptions extends Freshness, SetOptions {
  /** Aborting this signal rejects the call. The loader keeps running. Default: none. */
  signal?: AbortSignal;
}

/** Options of `createCache`. */
export interface CacheOptions extends Freshness {
  /** Where entries are kept: one storage, or a `chain` of them. Default: `memory()`. */
  storage?: Storage | Chain;
  /** Tells other processes what to drop from their memory tiers, as `redisBus()` does. Default: none. */
  bus?: Bus;
  /** Starts every storage key, so that applications can share a server. Default: `'tidemark'`. */
  prefix?: string;
  /**
   * The minimum TTL of the key that holds a namespace's version. When that key expires, the namespace's entries
   * become misses. Default: `'12h'`.
   */
  namespaceTtl?: Duration;
  /**
   * Where an entry's namespace versions are recorded: inside the entry (`'recyclable'`), or in its storage key
   * (`'key-based'`), which costs a second round trip per read. Default: `'recyclable'`.
   */
  versioning?: 'recyclable' | 'key-based';
  /** Which tiers of a chain store values: all (`'through'`), or only the `'nearest'`. Default: `'through'`. */
  writeMode?: 'through' | 'nearest';
  /** Turns values into bytes and back: `msgpack()`, `json()`, `raw()` or your own. Default: `msgpack()`. */
  codec?: Codec;
  /** Compresses values with gzip. `true` means `{ level: 6, threshold: 1024 }`. Default: `false`. */
  compression?:
    | boolean
    | {
        /** The gzip level, from 1 (fastest) to 9 (smallest). Default: 6. */
        level?: number;
        /** The smallest encoded value that is compressed, in bytes. Default: 1024. */
        threshold?: number;
      };
  /** The largest value that may be stored, in encoded bytes before compression. Default: 32 MiB. */
  maxValueSize?: number;
  /**
   * Stampede protection for `get` and `set`. The first `get` that misses returns at once. Later ones wait up to
   * `timeout` for the first caller to `set` the key. Default: `false`.
   */
  keyLock?:
    | boolean
    | {
        /** The longest that a `get` waits for another caller's `set`. Default: `'5s'`. */
        timeout?: Duration;
      };
  /**
   * How long a storage or the bus may send nothing before a call to it fails. Default: `'500ms'`, but `'2s'` for
   * PostgreSQL, `'5s'` for files and `'10s'` for S3.
   */
  timeout?: Duration;
  /** How long a loader may run before its callers get a `LOAD_TIMEOUT` error. Default: `'30s'`. */
  loadTimeout?: Duration;
  /**
   * Whether a read goes on to the next tier or the loader when a tier fails. With `false` it rejects.
   * Default: `true`.
   */
  failOpen?: boolean;
  /**
   * What a delete or a transaction does if its invalidation fails: `'reject'`, or resolve and `'report'` to `onError`.
   * It is retried either way. Default: `'reject'`.
   */
  failedInvalidation?: 'reject' | 'report';
  /**
   * For loaders that read a database replica: the longest that it lags, up to an hour. Each delete and invalidation
   * is repeated after this time, and cached pools also cache on replicas. Default: off.
   */
  replicaLag?: Duration;
  /** How many background refreshes may run at once. Further ones are dropped. Default: 16. */
  maxRefreshes?: number;
  /** Called with each failure that is not thrown to a caller. Default: a rate-limited process warning. */
  onError?: (error: TidemarkError) => void;
  /**
   * Names the group of each read, so that `stats().labels` counts hits and misses for up to 100 groups.
   * Default: none.
   */
  label?: Labeller;
  /** The source of time and timers, for tests. Default: the system clock. */
  clock?: Clock;
}

const LIFETIME = ['ttl', 'staleWhileRevalidate', 'staleIfError', 'jitter', 'maxTtl'];
export const FRESHNESS: readonly string[] = [
  ...LIFETIME,
  'negativeTtl',
  'waitUntil',
  'unstorable',
  'inheritTags',
];
export const SET_OPTIONS: readonly string[] = [...LIFETIME, 'tags'];
export const OVERWRITE_OPTIONS: readonly string[] = [...SET_OPTIONS, 'force'];
export const LOAD_OPTIONS: readonly string[] = [...FRESHNESS, 'tags', 'signal'];
const CACHE_OPTIONS = [
  ...[
    'storage',
    'bus',
    'prefix',
    'namespaceTtl',
    'versioning',
    'writeMode',
    'codec',
    'compression',
    'maxValueSize',
  ],
  ...['keyLock', 'timeout', 'loadTimeout', 'failOpen', 'maxRefreshes', 'onError', 'label', 'clock'],
  ...['failedInvalidation', 'replicaLag'],
  ...FRESHNESS,
];

const UNSTORABLE = ['reject', 'skip'] as const;
const MAX_REPLICA_LAG = 3_600_000;
const BOOLEANS = [true, false];

export const DEFAULT_POLICY: Policy = {
  ttl: 3_600_000,
  staleWhileRevalidate: 0,
  staleIfError: 0,
  negativeTtl: 0,
  maxTtl: Infinity,
  jitter: 0,
  waitUntil: undefined,
  unstorable: 'reject',
  inheritTags: false,
};

export function resolvePolicy(base: Policy, options: Freshness): Policy {
  const { ttl, maxTtl, jitter = base.jitter, waitUntil = base.waitUntil } = options;
  if (typeof jitter !== 'number' || !(jitter >= 0 && jitter < 1)) {
    throw invalidOption('jitter', 'a share of the TTL from 0 to below 1, such as 0.1');
  }
  return {
    ttl: ttl === undefined ? base.ttl : parseDuration(ttl, 'ttl'),
    staleWhileRevalidate: optionalDuration(
      options.staleWhileRevalidate,
      base.staleWhileRevalidate,
      'staleWhileRevalidate',
    ),
    staleIfError: optionalDuration(options.staleIfError, base.staleIfError, 'staleIfError'),
    negativeTtl: optionalDuration(options.negativeTtl, base.negativeTtl, 'negativeTtl'),
    maxTtl: maxTtl === undefined ? base.maxTtl : parseDuration(maxTtl, 'maxTtl'),
    jitter,
    waitUntil: optionalFunction(waitUntil, 'waitUntil'),
    unstorable: oneOf(options.unstorable ?? base.unstorable, UNSTORABLE, 'unstorable'),
    inheritTags: oneOf(options.inheritTags ?? base.inheritTags, BOOLEANS, 'inheritTags'),
  };
}

function optionalDuration(given: Duration | false | undefined, base: number, option: string): number {
  if (given === undefined) return base;
  return given === false ? 0 : parseDuration(given, option);
}

export function resolveSettings(options: CacheOptions): Settings {
  checkOptions(options, CACHE_OPTIONS, 'createCache');
  const { prefix = 'tidemark', codec = msgpack(), clock = systemClock, bus } = options;
  const { namespaceTtl = '12h', timeout, loadTimeout = '30s' } = options;
  if (typeof prefix !== 'string' || !/^[^|\0]{1,256}$/.test(prefix) || !prefix.isWellFormed()) {
    throw invalidOption('prefix', 'text of 1 to 256 characters without "|"');
  }
  if (!hasMethods(codec, 'encode', 'decode') || typeof codec.name !== 'string' || codec.name === '') {
    throw invalidOption('codec', 'msgpack(), json(), raw() or { name, encode, decode }');
  }
  if (!hasMethods(clock, 'now')) throw invalidOption('clock', 'an object with a now() method');
  optionalFunction(clock.after, 'clock.after');
  if (bus !== undefined && !hasMethods(bus, 'publish', 'subscribe')) {
    throw invalidOption('bus', 'an object with publish and subscribe, such as redisBus() returns');
  }
  const compression = switchable(options.compression, ['level', 'threshold'], 'compression');
  const keyLock = switchable(options.keyLock, ['timeout'], 'keyLock');
  const replicaLag =
    options.replicaLag === undefined ? undefined : parseDuration(options.replicaLag, 'replicaLag');
  if (replicaLag !== undefined && replicaLag > MAX_REPLICA_LAG)
    throw invalidOption('replicaLag', 'an hour at most');
  const keyLockTimeout = keyLock && parseDuration(keyLock.timeout ?? '5s', 'keyLock.timeout');
  return {
    prefix,
    namespaceTtl: parseDuration(namespaceTtl, 'namespaceTtl'),
    keyBased:
      oneOf(options.versioning ?? 'recyclable', ['recyclable', 'key-based'], 'versioning') === 'key-based',
    nearestOnly: oneOf(options.writeMode ?? 'through', ['through', 'nearest'], 'writeMode') === 'nearest',
    codec,
    compression: compression && {
      level: integer(compression.level ?? 6, 'compression.level', 1, 9),
      threshold: integer(compression.threshold ?? 1024, 'compression.threshold', 0),
    },
    maxValueSize: integer(options.maxValueSize ?? 32 * 2 ** 20, 'maxValueSize', 1, 2 ** 31 - 1),
    keyLockTimeout,
    timeout: timeout === undefined ? undefined : parseDuration(timeout, 'timeout'),
    loadTimeout: parseDuration(loadTimeout, 'loadTimeout'),
    failOpen: oneOf(options.failOpen ?? true, BOOLEANS, 'failOpen'),
    reportsFailedInvalidation:
      oneOf(options.failedInvalidation ?? 'reject', ['reject', 'report'], 'failedInvalidation') === 'report',
    replicaLag,
    maxRefreshes: integer(options.maxRefreshes ?? 16, 'maxRefreshes', 1),
    onError: optionalFunction(options.onError, 'onError'),
    label: optionalFunction(options.label, 'label'),
    clock,
  };
}
