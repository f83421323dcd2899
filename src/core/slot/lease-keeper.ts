import type { StoredLease } from '../../format/record';
import { recordIn } from '../../format/record';
import { groupBy } from '../../util/group';
import { HighChurnMap } from '../../util/high-churn-map';
import type { Runtime } from '../runtime/runtime';
import { isFailure } from '../server/storage-client';
import type { Tier } from '../tier/tier';
import { followEdit, type LeaseHolder, releaseOf, renewalOf, SERIAL_RANGE } from './lease';
import { LAPSE } from './wait';

const RENEWAL_INTERVAL = 750;

/** Knows the lease holders of this process, and renews their leases so that other processes go on waiting. */
export class LeaseKeeper {
  readonly #runtime: Runtime;
  readonly #tiers: readonly Tier[];
  readonly #bySerial = new HighChurnMap<number, LeaseHolder>();
  readonly #waiters = new HighChurnMap<LeaseHolder, (() => void)[]>();
  #isRenewing = false;

  constructor(runtime: Runtime, tiers: readonly Tier[]) {
    this.#runtime = runtime;
    this.#tiers = tiers;
  }

  add(holder: LeaseHolder): void {
    this.#bySerial.set(holder.serial % SERIAL_RANGE, holder);
    if (!this.#isRenewing) this.#renewLater();
  }

  /** Call it once the holder's leases have been replaced. */
  remove(holder: LeaseHolder): void {
    this.#bySerial.delete(holder.serial % SERIAL_RANGE);
    const waiters = this.#waiters.get(holder);
    if (!waiters) return;
    this.#waiters.delete(holder);
    for (const wake of waiters) wake();
  }

  /** Resolves when a holder that has been added is removed. */
  ended(holder: LeaseHolder): Promise<void> {
    const waiters = this.#waiters.get(holder) ?? [];
    this.#waiters.set(holder, waiters);
    return new Promise((resolve) => waiters.push(resolve));
  }

  /**
   * The holder of a lease of this process. A lease whose swap was never answered does not count: it may have landed
   * after the holder's load began, and after a delete.
   */
  holderOf(lease: StoredLease, { depth }: Tier): LeaseHolder | undefined {
    const holder =
      lease.writer === this.#runtime.writer ? this.#bySerial.get(lease.serial % SERIAL_RANGE) : undefined;
    return holder?.leases[depth] && holder;
  }

  /** True if the lease's holder seems to be at work. For another process's lease, only the clock can tell at once. */
  seemsAlive(lease: StoredLease | undefined, tier: Tier): boolean {
    if (!lease) return false;
    if (lease.writer === this.#runtime.writer) return this.holderOf(lease, tier) !== undefined;
    return Math.abs(this.#runtime.clock.now() - lease.renewedAt) < LAPSE;
  }

  /** Releases every lease. The holders go on without. */
  releaseAll(): Promise<unknown> {
    const holders = this.#bySerial.values().filter(({ isCommitting }) => !isCommitting);
    const releasing = this.#swapLeases(holders, releaseOf);
    // Otherwise an overwrite would take the return of the old entry for a newer write.
    for (const { leases } of holders) leases.length = 0;
    return releasing;
  }

  /** One timer serves every lease. Most leases end within one interval, and are never renewed. */
  #renewLater(): void {
    const scheduledAt = this.#runtime.moment();
    this.#isRenewing = true;
    this.#runtime.timers.background(RENEWAL_INTERVAL, async () => {
      const due = this.#bySerial
        .values()
        .filter(({ serial, isCommitting }) => serial < scheduledAt && !isCommitting);
      await this.#followEdits(due);
      await this.#swapLeases(
        due.filter(({ isCommitting }) => !isCommitting),
        renewalOf,
      );
      this.#isRenewing = false;
      if (this.#bySerial.size > 0) this.#renewLater();
    });
  }

  /** The renewal of a bypass's lease would fail after another bypass has edited it. That happens only in the deepest tier. */
  async #followEdits(holders: readonly LeaseHolder[]): Promise<void> {
    const { depth, client } = this.#tiers[this.#tiers.length - 1];
    const held = holders.flatMap(({ leases }) => (leases[depth]?.handsOver ? leases[depth] : []));
    const stored = await client.reads.each(held.map(({ storageKey }) => storageKey)).catch(() => []);
    for (const [i, bytes] of stored.entries())
      if (!isFailure(bytes)) followEdit(held[i], recordIn(held[i].slot, bytes));
  }

  /** One storage call for each request, since two requests may each believe that they hold the same slot. */
  #swapLeases(holders: readonly LeaseHolder[], swapFor: typeof renewalOf): Promise<unknown> {
    const { clock, monitor } = this.#runtime;
    const groups = [...groupBy(holders, ({ request }) => request).values()];
    const calls = this.#tiers.flatMap(({ depth, client }) =>
      groups.map((group) => {
        const swaps = group.flatMap(({ leases }) =>
          leases[depth] ? swapFor(leases[depth], clock.now()) : [],
        );
        return client.swaps.add(swaps).catch((error) => monitor.report(error));
      }),
    );
    return Promise.all(calls);
  }
}
