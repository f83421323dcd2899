import type { Readable } from 'node:stream';

/** One value for a storage to write. */
export interface StorageItem {
  /** The storage key. */
  key: string;
  /** The bytes to store. */
  value: Uint8Array;
  /** How long to keep the value: whole milliseconds above zero, or `Infinity`. */
  ttl: number;
}

/** One compare-and-set: a write that takes effect only if the key holds what is `expected`. */
export interface StorageSwap {
  /** The storage key. */
  key: string;
  /** The bytes that the stored value must start with, or `undefined` if the key must be absent. */
  expected: Uint8Array | undefined;
  /** The new value, or `undefined` to delete the key. */
  value: Uint8Array | undefined;
  /** How long to keep the new value: whole milliseconds above zero, or `Infinity`. */
  ttl: number;
}

/**
 * A place for entries, which stores bytes by key. Keys are well-formed text of any length, distinct within a call.
 * A storage may evict any value at any time. If a new value is too large to store, the storage also deletes the old
 * value. It must never undo an acknowledged delete, nor apply a write twice.
 */
export interface Storage {
  /** Returns the values in the order of `keys`, with `undefined` for a missing one. The cache does not change them. */
  getMany(keys: readonly string[]): Promise<(Uint8Array | undefined)[]>;
  /** Stores each value with its TTL, in place of what its key held. */
  setMany(items: readonly StorageItem[]): Promise<void>;
  /** Deletes these keys. A missing key is not an error. */
  deleteMany(keys: readonly string[]): Promise<void>;

  /** Names the tier in errors and statistics. Default: `'storage'`. */
  readonly name?: string;
  /** True if each process or machine has its own copy, which the bus must then reach. Default: `false`. */
  readonly local?: boolean;
  /** True if one call may reach its keys at different times, as on several servers. Default: `false`. */
  readonly scattered?: boolean;
  /**
   * For a storage whose servers can fail independently. Each call then has the keys of one server, and each server gets
   * its own circuit breaker, timeout and queue. The methods with a `server` parameter receive the server's name.
   */
  readonly keyServers?: {
    /** The name of the key's server, or `undefined` until `pendingConnection()` has found that out. It does no I/O. */
    of(key: string): string | undefined;
    /** The names of all the servers that are known now. */
    names(): readonly string[];
  };
  /** The timeout in milliseconds, unless the cache or the chain sets one. Default: 500. */
  readonly timeout?: number;
  /** Compare-and-set, atomic for each key. Returns whether each swap took place, in order. */
  swapMany?(swaps: readonly StorageSwap[]): Promise<boolean[]>;
  /** Lists the keys that start with `prefix`, a page at a time. Pages may be empty and keys may repeat. */
  list?(prefix: string): AsyncIterable<readonly string[]>;
  /**
   * Stores a value of any size, which becomes visible only when it is complete. Resolves to false, perhaps
   * before the last chunk, if it is too large.
   */
  setStream?(key: string, chunks: AsyncIterable<Uint8Array>, ttl: number): Promise<boolean>;
  /**
   * Opens a value as a stream, or returns `undefined` if it is missing. The caller reads it to its end, or destroys
   * it.
   */
  getStream?(key: string): Promise<
    | {
        /** The value's bytes. */
        stream: Readable;
        /** The value's length in bytes. */
        size: number;
      }
    | undefined
  >;
  /** Resolves if `server` answers. Without `server`, resolves if every server answers. */
  ping?(server?: string): Promise<void>;
  /**
   * Called before each storage call. Returns `undefined` if a connection is ready. Otherwise starts to connect, and
   * returns a promise that settles within five seconds. That wait does not count against the call's timeout.
   */
  pendingConnection?(server?: string): Promise<void> | undefined;
  /** A number that grows while the server is at work on a call, such as the bytes received from it. */
  serverProgress?(server?: string): number;
  /** Called after a delete that scanned or found nothing, for a storage whose deletes wait for replicas. */
  confirmDeletes?(): Promise<void>;
  /** Returns how much the storage holds, for `stats()`. It must do no I/O. */
  usage?(): {
    /** The number of keys held. */
    entries: number;
    /** The bytes in use. */
    bytes: number;
    /** The keys evicted so far because the storage was full. */
    evictions: number;
  };
  /** Called when a call timed out, so that the storage can drop a connection that may be hung. */
  reset?(server?: string): void;
  /** Closes what the storage opened. */
  close?(): Promise<void>;
}
