import { isPromise } from 'node:util/types';
import { messageOf, TidemarkError } from '../../errors';
import type { CacheEvent, LoadTracer, MissReason } from './events';

/** Counts since the cache was created. Reads are counted by key. */
export interface Counters {
  /** Keys answered from any tier, `staleHits` and `negativeHits` included. */
  hits: number;
  /** Hits on expired entries, served under `staleWhileRevalidate` or `staleIfError`. */
  staleHits: number;
  /** Hits on a stored "does not exist", which `negativeTtl` turns on. */
  negativeHits: number;
  /** Keys that no tier answered. */
  misses: number;
  /** Calls of a loader, refreshes included. */
  loads: number;
  /** Calls of a loader that failed or timed out. */
  loadErrors: number;
  /** Background refreshes that were started. */
  refreshes: number;
  /** Background refreshes that were skipped, because `maxRefreshes` were already running. */
  droppedRefreshes: number;
  /** Keys of resolved `set` calls that were not stored, because a delete or another `set` overtook them. */
  droppedSets: number;
  /** Names given to `delete` and `invalidate`, and calls of `deleteByPrefix` and `clear`. */
  invalidations: number;
  /** Bus messages from other caches that were applied to this cache's local tiers. */
  busEvictions: number;
}

const WARNING_INTERVAL = 60_000;
const MAX_SUBJECTS = 1000;

/** Counts what happens, and reports the failures that do not reach a caller. */
export class Monitor {
  readonly counts: Counters = {
    hits: 0,
    staleHits: 0,
    negativeHits: 0,
    misses: 0,
    loads: 0,
    loadErrors: 0,
    refreshes: 0,
    droppedRefreshes: 0,
    droppedSets: 0,
    invalidations: 0,
    busEvictions: 0,
  };
  /** Set only while someone listens, so that `emit?.({ … })` does not even build the event otherwise. */
  emit: ((event: CacheEvent) => void) | undefined;
  tracer: LoadTracer | undefined;
  readonly #listeners = new Set<{ listener: (event: CacheEvent) => unknown; name: string }>();
  readonly #onError: ((error: TidemarkError) => unknown) | undefined;
  readonly #reported = new WeakSet<TidemarkError>();
  readonly #reportedSubjects = new Set<string>();
  readonly #warnedAt = new Map<string, number>();

  constructor(onError: ((error: TidemarkError) => unknown) | undefined) {
    this.#onError = onError;
  }

  /** `name` names the listener in the warning that is given if it throws. */
  subscribe(listener: (event: CacheEvent) => unknown, name: string = 'A listener'): () => void {
    const subscription = { listener, name };
    this.#listeners.add(subscription);
    this.emit = (event: CacheEvent): void => {
      for (const each of this.#listeners) this.runCallback(each.name, () => each.listener(event));
    };
    return (): void => {
      this.#listeners.delete(subscription);
      if (this.#listeners.size === 0) this.emit = undefined;
    };
  }

  countMiss(key: string, namespaces: readonly string[], reason: MissReason | 'bypassed'): void {
    this.counts.misses++;
    this.emit?.({ type: 'miss', key, namespaces, reason });
  }

  /** One failed storage call fails many callers, but is reported once. */
  report(error: TidemarkError): void {
    if (this.#reported.has(error) || error.code === 'CLOSED') return;
    this.#reported.add(error);
    this.emit?.({ type: 'error', error });
    const onError = this.#onError;
    if (onError) this.runCallback('onError', () => onError(error));
    else this.#warn(error);
  }

  /** For an error that is reported only once, and so must not be held back by the rate limit on warnings. */
  reportOnce(error: TidemarkError): void {
    this.#warnedAt.delete(`${error.code} ${error.tiers}`);
    this.report(error);
  }

  /** Reports an error only the first time that its code comes with this subject. */
  reportOnceFor(subject: string, error: TidemarkError): void {
    const id = `${error.code} ${subject}`;
    if (this.#reportedSubjects.size >= MAX_SUBJECTS || this.#reportedSubjects.has(id)) return;
    this.#reportedSubjects.add(id);
    this.reportOnce(error);
  }

  /** Runs the user's callback, whose failure must not become a caller's. */
  runCallback(name: string, callback: () => unknown): void {
    const failed = (cause: unknown): void => {
      const error = new TidemarkError('CALLBACK_FAILED', `${name} threw: ${messageOf(cause)}`, { cause });
      this.#warn(error);
    };
    try {
      const result = callback();
      if (isPromise(result)) result.catch(failed);
    } catch (cause) {
      failed(cause);
    }
  }

  #warn(error: TidemarkError): void {
    const kind = `${error.code} ${error.tiers}`;
    const now = performance.now();
    if (now - (this.#warnedAt.get(kind) ?? -Infinity) < WARNING_INTERVAL) return;
    this.#warnedAt.set(kind, now);
    process.emitWarning(error.message, { type: 'TidemarkWarning', code: error.code });
  }
}
