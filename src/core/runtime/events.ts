import type { TidemarkError } from '../../errors';

/** Why a tier has no hit for a key. */
export type MissReason = 'absent' | 'expired' | 'invalidated' | 'unreadable' | 'distrusted' | 'unavailable';

/** What `subscribe` reports. No event holds a cached value. */
export type CacheEvent =
  | {
      /** A read found the key in a tier. */
      type: 'hit';
      /** The key that was read. */
      key: string;
      /** The namespaces of the handle that read it. */
      namespaces: readonly string[];
      /** The name of the tier that answered. */
      tier: string;
      /** True if the entry had expired, and was served under `staleWhileRevalidate` or `staleIfError`. */
      stale: boolean;
      /** True if the entry is a stored "does not exist". */
      negative: boolean;
    }
  | {
      /** A read found the key in no tier. */
      type: 'miss';
      /** The key that was read. */
      key: string;
      /** The namespaces of the handle that read it. */
      namespaces: readonly string[];
      /** Why the read missed. */
      reason: MissReason | 'bypassed';
    }
  | {
      /** A loader call has ended. */
      type: 'load';
      /** The keys that it was called for. */
      keys: readonly string[];
      /** The namespaces of those keys. */
      namespaces: readonly string[];
      /** True for a background refresh. */
      background: boolean;
      /** How long the loader took, in milliseconds. */
      duration: number;
      /** False if the loader failed or timed out. */
      ok: boolean;
    }
  | {
      /** A delete or an invalidation has ended. */
      type: 'invalidation';
      /** The keys, namespaces or tags that were named. A prefix shows as `prefix*`. */
      names: readonly string[];
      /** False if it did not reach every tier and the bus. */
      ok: boolean;
    }
  | {
      /** Something failed, and `onError` is told of it. */
      type: 'error';
      /** The error that `onError` gets. */
      error: TidemarkError;
    }
  | {
      /** A circuit breaker has opened or closed. */
      type: 'breaker';
      /** The name of the breaker's tier, or `'bus'`. */
      tier: string;
      /** The breaker's server, if the tier has several. */
      server?: string;
      /** True if calls now fail at once, and false if the server is in use again. */
      open: boolean;
    };

/** Follows one loader call. */
export interface LoadSpan {
  /** Calls the loader within the span. */
  run<T>(loader: () => T): T;
  end(failure?: { error: unknown }): void;
}

export type LoadTracer = (load: { keys: number; background: boolean }) => LoadSpan;
