import { TidemarkError } from '../errors';
import type { Entry } from '../format/record';
import { type Duration, parseDuration } from '../input/duration';

/** Lets a loader shape the entry of one key. */
export interface EntryControls {
  /** The ETag of the expired entry that this load replaces, if it has one. */
  readonly etag: string | undefined;
  /** Sets the entry's TTL, in place of the call's. */
  setTtl(ttl: Duration): void;
  /** Stores an ETag with the entry. */
  setEtag(etag: string): void;
  /** The callers get the result, but it is not stored. */
  skipCache(): void;
  /** Renews the entry that `etag` belongs to. Use it as `return context.notModified()`. */
  notModified(): never;
}

/** What `getOrLoad` passes to its loader. */
export interface LoadContext extends EntryControls {
  /** Aborts when the load times out. A caller's own signal does not abort it. */
  readonly signal: AbortSignal;
}

/** What `getOrLoadMany` passes to its loader. */
export interface BatchLoadContext {
  /** Aborts when the load times out. A caller's own signal does not abort it. */
  readonly signal: AbortSignal;
  /** The controls for one of the missing keys. */
  for(key: string): EntryControls;
}

/** Returns the value, or `undefined` if it does not exist. */
export type Loader<T> = (context: LoadContext) => T | PromiseLike<T>;

/** Returns the values that exist, by key. */
export type BatchLoader<T> = (
  keys: string[],
  context: BatchLoadContext,
) => ReadonlyMap<string, T> | PromiseLike<ReadonlyMap<string, T>>;

const MAX_ETAG_LENGTH = 1024;

/** What the package's own loaders may know and do besides. */
export interface CallControl {
  readonly inBackground: boolean;
  /** Restarts the load timeout. */
  progress(): void;
}

/** What a loader decided about one key. */
export class Controls implements LoadContext {
  readonly etag: string | undefined;
  ttl: number | undefined;
  newEtag: string | undefined;
  skipped = false;
  unmodified = false;
  readonly batch: BatchContext;

  constructor(batch: BatchContext, etag: string | undefined) {
    this.batch = batch;
    this.etag = etag;
  }

  get signal(): AbortSignal {
    return this.batch.signal;
  }

  // Arrow functions, since loaders destructure their context.
  readonly setTtl = (ttl: Duration): void => {
    this.ttl = parseDuration(ttl, 'The ttl given to setTtl');
  };

  readonly setEtag = (etag: string): void => {
    if (typeof etag !== 'string' || etag.length > MAX_ETAG_LENGTH || !etag.isWellFormed()) {
      throw new TidemarkError(
        'INVALID_ARGUMENT',
        `An ETag must be text of ${MAX_ETAG_LENGTH} characters at most.`,
      );
    }
    this.newEtag = etag;
  };

  readonly skipCache = (): void => {
    this.skipped = true;
  };

  readonly notModified = (): never => {
    if (this.etag === undefined) {
      throw new TidemarkError(
        'INVALID_ARGUMENT',
        'notModified() needs an entry to renew. Check context.etag first.',
      );
    }
    this.unmodified = true;
    // Typed as never, so that it leaves the loader's inferred type alone.
    return undefined as never;
  };
}

/** The context of one call of a loader. */
export class BatchContext implements BatchLoadContext {
  readonly controls = new Map<string, Controls>();
  readonly call: CallControl;
  readonly #previous: ReadonlyMap<string, Entry | undefined>;
  /** Made on demand, since one costs more than a cache hit. */
  #controller: AbortController | undefined;

  /** `previous` has the expired entry, if any, of each key being loaded. */
  constructor(call: CallControl, previous: ReadonlyMap<string, Entry | undefined>) {
    this.call = call;
    this.#previous = previous;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  for(key: string): Controls {
    if (!this.#previous.has(key)) {
      throw new TidemarkError(
        'INVALID_ARGUMENT',
        'context.for() takes one of the keys that the loader was given.',
      );
    }
    const controls = this.controls.get(key) ?? new Controls(this, this.#previous.get(key)?.etag);
    this.controls.set(key, controls);
    return controls;
  }

  abort(reason: unknown): void {
    this.#controller ??= new AbortController();
    this.#controller.abort(reason);
  }
}

/** A caller's loader, and whether it is for one key or a batch. */
export type AnyLoader = { one: Loader<unknown> } | { many: BatchLoader<unknown> };
