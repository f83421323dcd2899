import { closedError, committedNotInvalidated, type TidemarkError } from '../../errors';
import { type Frame, ScopedContext } from '../../util/scoped-context';
import { currentBypass, type Mode } from '../runtime/bypass';
import type { Runtime } from '../runtime/runtime';
import type { Target } from '../tier/retry-queue';
import type { Invalidator } from './invalidator';

/** Deletes, with the caller's names for them. */
export interface Deletes {
  targets: readonly Target[];
  names: readonly string[];
}

interface TransactionOptions {
  /** The deletes do not wait for an outer transaction, which repeats them. */
  commitsAlone?: boolean;
  /** A failed delete rejects, whatever `failedInvalidation` is. */
  mustReject?: boolean;
}

interface Transaction extends Frame<Transaction> {
  targets: Map<string, Target>;
  names: Set<string>;
}

/** Holds one cache's deletes while a database transaction may still commit or roll back. */
export class Transactions {
  readonly #runtime: Runtime;
  readonly #invalidator: Invalidator;
  readonly #scope = new ScopedContext<Transaction>();

  constructor(runtime: Runtime, invalidator: Invalidator) {
    this.#runtime = runtime;
    this.#invalidator = invalidator;
  }

  /** How the calling code may use storage. Every call asks this first. */
  mode(): Mode | undefined {
    const bypass = currentBypass();
    // This holds while the cache is closing too, since `close()` waits for open transactions and their deletes.
    if (bypass !== 'all' && this.#scope.current()) return 'transaction';
    if (this.#runtime.closed) throw closedError();
    return bypass;
  }

  /**
   * Deletes now, or when the transaction around the caller has settled. With `mustReject`, a failure rejects whatever
   * `failedInvalidation` is.
   */
  async delete(deletes: Deletes, mustReject: boolean = false): Promise<void> {
    if (this.mode() !== 'all' && !this.#hold(deletes)) await this.#deleteNow(deletes, mustReject);
  }

  run<T>(fn: () => T | PromiseLike<T>, options: TransactionOptions = {}): Promise<T> {
    this.mode();
    return this.#runtime.background.track(this.#run(fn, options));
  }

  #hold({ targets, names }: Deletes): boolean {
    const holder = this.#scope.current();
    if (!holder) return false;
    for (const target of targets) holder.targets.set(`${target.range}${target.key}`, target);
    for (const name of names) holder.names.add(name);
    return true;
  }

  async #deleteNow({ targets, names }: Deletes, mustReject: boolean): Promise<void> {
    if (targets.length === 0) return;
    const runtime = this.#runtime;
    runtime.monitor.counts.invalidations += names.length;
    let ok = false;
    try {
      await runtime.background.track(this.#invalidator.invalidate(targets));
      ok = true;
    } catch (error) {
      if (mustReject || !runtime.settings.reportsFailedInvalidation) throw error;
      runtime.monitor.report(error as TidemarkError);
    } finally {
      runtime.monitor.emit?.({ type: 'invalidation', names, ok });
    }
  }

  async #run<T>(fn: () => T | PromiseLike<T>, options: TransactionOptions): Promise<T> {
    const { commitsAlone = false, mustReject = false } = options;
    // Each call holds its own deletes, since an inner one that nobody awaits can outlive the outer.
    const own: Transaction = {
      parent: this.#scope.current(),
      open: true,
      targets: new Map(),
      names: new Set(),
    };
    const release = async (): Promise<void> => {
      this.#scope.leave(own);
      const held: Deletes = { targets: [...own.targets.values()], names: [...own.names] };
      own.targets.clear();
      own.names.clear();
      if (!this.#hold(held) || commitsAlone) await this.#deleteNow(held, mustReject);
    };

    let result: T;
    try {
      result = await this.#scope.enter(own, async () => await fn());
    } catch (error) {
      // A commit that failed may have committed.
      await release().catch((failure: TidemarkError) => this.#runtime.monitor.report(failure));
      throw error;
    }
    await release().catch((cause: TidemarkError) => {
      throw committedNotInvalidated(cause, result);
    });
    return result;
  }
}
