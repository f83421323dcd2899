import type { Values } from '../../codec/values';
import { TidemarkError } from '../../errors';
import type { Entry } from '../../format/record';
import { type Duration, hasRunOut, parseDuration } from '../../input/duration';
import { checkNamespace, flatten, type Names } from '../../input/names';
import { DiscoveredTags } from './discovered-tags';

/** Lets a loader set the TTL, tags and ETag of one key's entry, and see the expired entry that it replaces. */
export interface EntryControls {
  /** The ETag of the expired entry that this load replaces, if it has one. */
  readonly etag: string | undefined;
  /**
   * A copy of the expired value that this load replaces, if it is still stored. It is never an invalidated value.
   * Reading this keeps the new entry for one more TTL after it expires, for the next load.
   */
  readonly previous?: unknown;
  /** Sets the entry's TTL, in place of the call's. With zero or less, the result is not stored. */
  setTtl(ttl: Duration): void;
  /** Adds tags to the entry, for those that are known only from the result, such as the id behind an email address. */
  addTags(...names: Names): void;
  /** Stores an ETag with the entry. The load that follows its expiry gets it as `etag`. */
  setEtag(etag: string): void;
  /** Returns this load's result to its callers without storing it. */
  skipCache(): void;
  /** Keeps the expired value and restarts its TTL. It needs an `etag`. Use it as `return context.notModified()`. */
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
  /** Returns the controls, such as `setTtl` and `addTags`, for one of the keys being loaded. */
  for(key: string): EntryControls;
}

/** Produces a value when the cache has none. It returns `undefined` if the value does not exist. */
export type Loader<T> = (context: LoadContext) => T | PromiseLike<T>;

/** Produces the values of the keys that the cache lacks, as a `Map`. It leaves out those that do not exist. */
export type BatchLoader<T> = (
  keys: string[],
  context: BatchLoadContext,
) => ReadonlyMap<string, T> | PromiseLike<ReadonlyMap<string, T>>;

const MAX_ETAG_LENGTH = 1024;

export type ExpiredEntry = Pick<Entry, 'etag' | 'payload'>;

/** The call that a context belongs to. */
export interface CallControl {
  readonly signal: AbortSignal;
  readonly inBackground: boolean;
  readonly runtime: { values: Values };
  /** Restarts the load timeout. */
  progress(): void;
  /** Gives the inheriting loaders around this call their tags at once, since a stream's caller goes on before the load ends. */
  propagate(tags: readonly string[], expiresAt?: number): void;
}

/** The context that the package's own loaders get, which has more than the public one. */
export interface InnerContext extends LoadContext {
  readonly call: CallControl;
  readonly ttl: number | undefined;
  readonly newEtag: string | undefined;
  readonly skipped: boolean;
  /** Like `skipCache`, but the callers who shared this load do not get its result. They load for themselves. */
  withhold(): void;
}

/** What a loader returned and decided for one key. */
export class EntryContext implements InnerContext {
  readonly call: CallControl;
  readonly key: string;
  readonly etag: string | undefined;
  value: unknown;
  ttl: number | undefined;
  newEtag: string | undefined;
  tags: DiscoveredTags | undefined;
  isUnmodified = false;
  hasReadPrevious = false;
  isWithheld = false;
  readonly #expired: ExpiredEntry | undefined;
  #isSkipped = false;
  #isExpired = false;

  constructor(call: CallControl, key: string, expired: ExpiredEntry | undefined) {
    this.call = call;
    this.key = key;
    this.etag = expired?.etag;
    this.#expired = expired;
  }

  get previous(): unknown {
    const payload = this.#expired?.payload;
    this.hasReadPrevious = true;
    return payload && this.call.runtime.values.decodeBlocking(payload);
  }

  get signal(): AbortSignal {
    return this.call.signal;
  }

  get skipped(): boolean {
    return this.#isSkipped || this.#isExpired || this.isWithheld;
  }

  withhold(): void {
    this.isWithheld = true;
  }

  // Arrow functions, since loaders destructure their context.
  readonly setTtl = (ttl: Duration): void => {
    this.#isExpired = hasRunOut(ttl, 'The ttl given to setTtl');
    if (!this.#isExpired) this.ttl = parseDuration(ttl, 'The ttl given to setTtl');
  };

  readonly addTags = (...names: Names): void => {
    const tags = flatten(names);
    for (const tag of tags) checkNamespace(tag);
    this.tags ??= new DiscoveredTags();
    this.tags.addAll(tags);
    this.call.propagate(tags);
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
    this.#isSkipped = true;
  };

  readonly notModified = (): never => {
    if (this.etag === undefined) {
      throw new TidemarkError(
        'INVALID_ARGUMENT',
        'notModified() needs an entry to renew. Check context.etag first.',
      );
    }
    this.isUnmodified = true;
    // Typed as never, so that it leaves the loader's inferred type alone.
    return undefined as never;
  };
}

/** A caller's loader, and whether it is for one key or a batch. */
export type AnyLoader = { one: Loader<unknown> } | { many: BatchLoader<unknown> };
