import { messageOf, TidemarkError } from '../errors';
import { BriefScope, type Frame } from '../runtime/brief-scope';
import type { Target } from '../tier/ledger';
import type { Core } from './core';

/** Deletes, with the caller's names for them. */
export interface Drop {
  targets: readonly Target[];
  names: readonly string[];
}

interface Transaction extends Frame<Transaction> {
  targets: Map<string, Target>;
  names: Set<string>;
}

/** Holds one cache's deletes while a database transaction may still commit or roll back. */
export class Transactions {
  readonly #core: Core;
  readonly #scope = new BriefScope<Transaction>();

  constructor(core: Core) {
    this.#core = core;
  }

  get active(): boolean {
    return this.#scope.current() !== undefined;
  }

  /** Deletes now, or when the transaction around the caller has settled. */
  async drop(drop: Drop): Promise<void> {
    if (!this.#hold(drop)) await this.#carryOut(drop);
  }

  /** With `commitsAlone`, its deletes do not wait for a transaction around it, which repeats them. */
  run<T>(fn: () => T | PromiseLike<T>, commitsAlone: boolean = false): Promise<T> {
    return this.#core.pending.track(this.#run(fn, commitsAlone));
  }

  #hold({ targets, names }: Drop): boolean {
    const holder = this.#scope.current();
    if (!holder) return false;
    for (const target of targets) holder.targets.set(`${target.range}${target.key}`, target);
    for (const name of names) holder.names.add(name);
    return true;
  }

  async #carryOut({ targets, names }: Drop): Promise<void> {
    if (targets.length === 0) return;
    const { runtime, pending, invalidator } = this.#core;
    runtime.monitor.counts.invalidations += names.length;
    let ok = false;
    try {
      await pending.track(invalidator.invalidate(targets));
      ok = true;
    } finally {
      runtime.monitor.emit?.({ type: 'invalidation', names, ok });
    }
  }

  async #run<T>(fn: () => T | PromiseLike<T>, commitsAlone: boolean): Promise<T> {
    // Each call holds its own deletes, since an inner one that nobody awaits can outlive the outer.
    const own: Transaction = {
      parent: this.#scope.current(),
      open: true,
      targets: new Map(),
      names: new Set(),
    };
    const release = async (): Promise<void> => {
      this.#scope.leave(own);
      const held: Drop = { targets: [...own.targets.values()], names: [...own.names] };
      own.targets.clear();
      own.names.clear();
      if (!this.#hold(held) || commitsAlone) await this.#carryOut(held);
    };

    let result: T;
    try {
      result = await this.#scope.enter(own, async () => await fn());
    } catch (error) {
      // A commit that failed may have committed.
      await release().catch((failure: TidemarkError) => this.#core.runtime.monitor.report(failure));
      throw error;
    }
    await release().catch((cause: TidemarkError) => {
      const message = `The transaction itself went through, so do not repeat it. Its result is in this error's "result". ${messageOf(cause)}`;
      const error = new TidemarkError('COMMITTED_NOT_INVALIDATED', message, { cause, tiers: cause.tiers });
      // Not enumerable, so that logging the error does not print it.
      throw Object.defineProperty(error, 'result', { value: result });
    });
    return result;
  }
}
