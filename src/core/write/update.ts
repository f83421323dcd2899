// Writes that depend on what is stored. Each is one swap in one tier, after which the copies above are deleted.
import { TidemarkError } from '../../errors';
import { type Entry, type StoredEntry, stampOf, writeEntry } from '../../format/record';
import { hashOf } from '../../util/bytes';
import { KeyedQueue } from '../../util/keyed-queue';
import type { Invalidator } from '../invalidate/invalidator';
import { recursionError } from '../loader/nesting';
import type { Request } from '../read/request';
import { isLive, lifeOf } from '../slot/entry';
import { newHolder, swapOf, takeLeases } from '../slot/lease';
import type { LeaseKeeper } from '../slot/lease-keeper';
import { readSlots } from '../slot/read';
import { queryFor, type SlotView } from '../slot/view';
import { LeaseWait } from '../slot/wait';
import { targetOf } from '../tier/retry-queue';
import type { Tier } from '../tier/tier';
import { writeFailed } from './overwrite';

/** Gets the live entry and its value, if there is one. Returns the entry to store, or nothing. */
export type Change = (entry: Entry | undefined, value: unknown) => Entry | undefined;

export class Updates {
  readonly #leaseKeeper: LeaseKeeper;
  readonly #invalidator: Invalidator;
  readonly #queue = new KeyedQueue();

  constructor(leaseKeeper: LeaseKeeper, invalidator: Invalidator) {
    this.#leaseKeeper = leaseKeeper;
    this.#invalidator = invalidator;
  }

  /** Resolves with whether it stored anything. */
  async run(tier: Tier, request: Request, key: string, change: Change): Promise<boolean> {
    const slot = request.scope.slot(key);
    const errors: TidemarkError[] = [];
    let next: Entry | undefined;
    // Concurrent callers in this process would only make each other's swaps fail.
    const endTurn = await this.#queue.take([slot]);
    try {
      await tier.client.connected(() => [slot, ...request.versionKeys]);
      await this.#swapUntilDone(tier, request, key, (entry, value) => {
        next = change(entry, value);
        return next;
      });
    } catch (error) {
      if (!(error instanceof TidemarkError) || error.tiers.length === 0) throw error;
      errors.push(error);
    } finally {
      endTurn();
    }
    const target = targetOf(tier.runtime, request.scope, slot);
    if (next) errors.push(...(await this.#invalidator.deleteFrom(tier.depth - 1, [target])));
    if (errors.length > 0) throw writeFailed(errors, 'It may or may not have taken effect.');
    return next !== undefined;
  }

  async #swapUntilDone(tier: Tier, request: Request, key: string, change: Change): Promise<void> {
    const { runtime, retryQueue, depth } = tier;
    const { scope, outer } = request;
    const wait = new LeaseWait();
    for (; wait.waited < runtime.settings.loadTimeout; await LeaseWait.sleep(runtime, [wait])) {
      const view = await readUntilSure(tier, request, scope.slot(key));
      // Treating such an entry as absent would reset a counter, or let a second `setIfAbsent` win.
      if (
        view.reason === 'distrusted' ||
        (view.parsedEntry && retryQueue.mayHaveLostDeleteOf(depth, view.parsedEntry, scope, view.slot))
      )
        throw tier.client.failure('may have missed a delete of this key. Try again.');
      if (view.overwrite && (view.lease || view.hit)) {
        const recursion = recursionError(outer, runtime, scope, key);
        if (recursion) throw recursion;
        wait.observe(view.overwrite);
        if (!wait.hasLapsed(runtime, this.#leaseKeeper.seemsAlive(view.overwrite, tier))) continue;
      }
      const next = change(view.hit ? view.validEntry : undefined, view.value);
      if (!next) return;
      // The holder of a lapsed lease may only have stalled, and takes whatever replaces its lease for newer than its
      // own value. So nothing may be built from the entry inside, unless the holder is a bypass that will remove it.
      const isDisplaced = view.hit && view.overwrite !== undefined && !view.overwrite.handsOver;
      const stored = isDisplaced ? change(undefined, undefined) : next;
      const seen = isDisplaced ? { ...view, hit: false, validEntry: undefined } : view;
      if (!stored || (await this.#swap(tier, request, seen, stored))) return;
    }
    throw tier.client.failure('kept changing this key during the update. Try again.');
  }

  /** Resolves with false if another write came first. */
  async #swap(tier: Tier, request: Request, view: SlotView, next: Entry): Promise<boolean> {
    const { scope, versionKeys, tags, policy } = request;
    const holder = newHolder(request, view.slot, tier.runtime.moment());
    const live = view.hit ? view.validEntry : undefined;
    this.#leaseKeeper.add(holder);
    try {
      const stamp = live
        ? stampOf(live)
        : await tier.versions.take(versionKeys, tags.length === 0 ? view : undefined, lifeOf(policy));
      // An empty slot looks the same after a delete, so only a lease stops a late swap from outliving a delete.
      if (!live) await takeLeases(tier, [{ holder, view }], stamp);
      const seen = live ? view.bytes : holder.leases[tier.depth]?.bytes;
      if (!seen) return false;
      const now = tier.runtime.clock.now();
      // A copy in a nearer tier keeps its end, since the tier's TTL cap is what bounds that copy's lag.
      const isCopy = live && tier.ttlCap < Infinity && !tier.isDeepest;
      const keepUntil = Math.min(next.staleUntil, isCopy ? live.keepUntil : now + tier.ttlCap);
      const life = Math.max(1, keepUntil - now);
      if ((await tier.versions.expiry.extend(scope.versionKeysWith(next.tags), stamp, life)) === false)
        return false;
      const key = tier.storageKeyOf(view.slot, stamp, scope.namespaces.length) as string;
      const [isSwapped] = await tier.client.swaps.add([
        swapOf(key, seen, writeEntry(hashOf(view.slot), next, stamp, keepUntil), life),
      ]);
      return isSwapped;
    } finally {
      this.#leaseKeeper.remove(holder);
    }
  }
}

/**
 * A storage may read an entry and its versions at different times without saying so, and show a new entry beside
 * older versions. That would reset a counter, so an entry counts as invalidated only when two reads agree.
 */
async function readUntilSure(tier: Tier, { scope }: Request, slot: string): Promise<SlotView> {
  let doubted: StoredEntry | undefined;
  for (;;) {
    const [view] = await readSlots(tier, queryFor(scope, isLive), [slot]);
    if (view.error) throw view.error;
    const { parsedEntry, reason } = view;
    if (reason !== 'invalidated' || !parsedEntry || doubted?.bytes.equals(parsedEntry.bytes)) return view;
    doubted = parsedEntry;
  }
}
