// Rule 8: a `set`, and a load under a bypass, take their leases by force and then commit as any load does.
//
// Writing the value outright would be quicker. But a write that timed out could then land after a later
// delete, and two sets could reach two tiers in opposite orders.
import { TidemarkError } from '../../errors';
import type { Payload } from '../../format/record';
import { sameStamp } from '../../format/version';
import { groupBy } from '../../util/group';
import type { Invalidator } from '../invalidate/invalidator';
import { recursionError } from '../loader/nesting';
import type { ReadParts } from '../read/get-or-load';
import { load } from '../read/load';
import { commitOf, newLookup, type Result, resultOf } from '../read/lookup';
import type { Request } from '../read/request';
import { type Commit, commitAll, newCommit } from '../slot/commit';
import { lifeOf, makeEntry } from '../slot/entry';
import { type LeaseHolder, newHolder } from '../slot/lease';
import { targetOf } from '../tier/retry-queue';
import { leaseByForce } from './force-leases';
import { finishHandover } from './handover';
import type { Miss } from './misses';
import { SameTickSets } from './same-tick-sets';

export interface Item {
  key: string;
  payload: Payload;
  ttl: number | undefined;
  /** The miss of the `get` that came before this `set`, if any. */
  miss: Miss | undefined;
  /** Set once a tier has taken the value. */
  isStored?: boolean;
  /** The item of a later `set` in the same tick. */
  replacedBy?: Item;
}

export class Overwrites {
  readonly #parts: ReadParts;
  readonly #invalidator: Invalidator;
  readonly #sameTickSets = new SameTickSets<Item>();

  constructor(parts: ReadParts, invalidator: Invalidator) {
    this.#parts = parts;
    this.#invalidator = invalidator;
  }

  /** Stores items with distinct keys. Resolves with the errors of the tiers that failed. */
  set(request: Request, items: readonly Item[]): Promise<TidemarkError[]> {
    const began = this.#invalidator.recentDeletes.watch();
    const slots = items.map(({ key }) => request.scope.slot(key));
    return this.#sameTickSets.join(slots, items, (lastItems) => {
      for (const [i, last] of lastItems.entries()) if (last !== items[i]) items[i].replacedBy = last;
      const remaining = items.filter(({ replacedBy }) => !replacedBy);
      return this.#write(request, remaining, began);
    });
  }

  async #write(request: Request, items: readonly Item[], began: number): Promise<TidemarkError[]> {
    if (items.length === 0) return [];
    const { runtime, leaseKeeper } = this.#parts;
    const { scope, tags, policy, versionKeys } = request;
    const createdAt = runtime.clock.now();
    const holders = items.map(({ key }) => newHolder(request, scope.slot(key), runtime.moment()));
    for (const holder of holders) leaseKeeper.add(holder);
    const retrying = this.#invalidator.retryBeforeWrite(versionKeys, holders);
    if (retrying) await retrying;
    const longestTtl = items.reduce((ttl, item) => Math.max(ttl, item.ttl ?? policy.ttl), 0);
    const errors = await this.#lease(request, holders, lifeOf(policy, longestTtl));
    // After the leases, so that a large value cannot fall behind a later `set` of its key.
    const compressing = runtime.values.compress(items.map((item) => item.payload));
    if (compressing) await compressing;

    // A delete from now on removes the leases or their versions. These two checks catch the earlier deletes.
    const commits = items.map(({ payload, ttl, miss }, i) => {
      const wasDeleted = this.#invalidator.recentDeletes.hasSince(
        miss?.moment ?? began,
        holders[i].slot,
        versionKeys,
      );
      if (miss) fenceByVersions(holders[i], miss);
      const draft = { payload, tags, createdAt: miss?.at ?? createdAt, ttl };
      return newCommit(holders[i], { content: wasDeleted ? 'nothing' : makeEntry(runtime, policy, draft) });
    });
    errors.push(...(await this.#commit(commits)));
    for (const [i, { isStored }] of commits.entries()) items[i].isStored = isStored;
    return errors;
  }

  /** Loads `keys` whatever the tiers hold, and stores the results. */
  async reload(request: Request, keys: readonly string[]): Promise<Result[]> {
    const { runtime, tiers, sharedLookups, loaders } = this.#parts;
    const { outer, scope, policy } = request;
    for (const key of keys) {
      const recursion = recursionError(outer, runtime, scope, key);
      if (recursion) throw recursion;
    }
    const { started } = this.#sameTickSets;
    if (started) await started;
    const lookups = [...new Set(keys)].map((key) =>
      newLookup(request, key, scope.slot(key), runtime.moment()),
    );
    for (const lookup of lookups) sharedLookups.begin(lookup);
    for (const error of await this.#lease(request, lookups, lifeOf(policy))) runtime.monitor.report(error);
    await load(tiers, loaders, lookups);
    for (const error of await this.#commit(lookups.map(commitOf))) runtime.monitor.report(error);

    const byKey = new Map(lookups.map((lookup) => [lookup.key, resultOf(lookup)]));
    return keys.map((key) => {
      const result = byKey.get(key) as Result;
      // A key that is repeated gets a copy of the value.
      byKey.set(key, { ...result, value: undefined, isShared: true });
      return result;
    });
  }

  /** Takes the leases in every tier, nearest first. Resolves with the errors of the tiers that failed. */
  async #lease(request: Request, holders: readonly LeaseHolder[], life: number): Promise<TidemarkError[]> {
    const errors: TidemarkError[] = [];
    for (const tier of this.#parts.tiers) {
      const lease = (group: readonly LeaseHolder[]): Promise<void> =>
        leaseByForce(tier, request, group, life).catch((error: TidemarkError) => {
          errors.push(error);
          for (const { leases } of group) leases[tier.depth] = undefined;
        });
      // Each server's slots go separately, so that a server which is down costs the others nothing.
      if (!tier.storage.keyServers) await lease(holders);
      else
        await Promise.all(
          [...groupBy(holders, ({ slot }) => tier.client.serverOf(slot)).values()].map(lease),
        );
    }
    return errors;
  }

  /** Commits, deletes every older copy that could not be replaced, and tells the bus. */
  async #commit(commits: readonly Commit[]): Promise<TidemarkError[]> {
    const { runtime, tiers, leaseKeeper } = this.#parts;
    const errors = await commitAll(tiers, commits);
    const overtaken = commits.filter(({ isOvertaken, isStored }) => isOvertaken && !isStored);
    if (overtaken.length > 0) await Promise.all(overtaken.map((commit) => this.#finishHandover(commit)));
    const { hasBus } = this.#invalidator;
    const outdating = commits.filter(
      ({ write, staleDepth }) => write.content !== 'restore' && (hasBus || staleDepth >= 0),
    );
    for (const [depth, group] of groupBy(outdating, ({ staleDepth }) => staleDepth)) {
      const targets = group.map(({ holder }) => targetOf(runtime, holder.request.scope, holder.slot));
      errors.push(...(await this.#invalidator.deleteFrom(depth, targets)));
    }
    for (const { holder } of commits) leaseKeeper.remove(holder);
    return errors;
  }

  /** A later bypass may be carrying the old entry. The nearer tiers can promote it until it is gone, so they are emptied afterwards. */
  async #finishHandover(commit: Commit): Promise<void> {
    const deepest = this.#parts.tiers[this.#parts.tiers.length - 1];
    const lease = commit.holder.leases[deepest.depth];
    if (!lease?.handsOver) return;
    const isFinished = await finishHandover(deepest, commit, lease).catch(() => false);
    commit.staleDepth = Math.max(commit.staleDepth, isFinished ? deepest.depth - 1 : deepest.depth);
  }
}

/** Keeps the value out of each tier whose versions are not known to be the same as at the miss. */
function fenceByVersions({ leases, request }: LeaseHolder, { stamps }: Miss): void {
  const count = request.scope.namespaces.length;
  if (count === 0 || !stamps) return;
  let isInvalidated = false;
  for (let depth = leases.length - 1; depth >= 0; depth--) {
    const [lease, atMiss] = [leases[depth], stamps[depth]];
    if (!lease) continue;
    isInvalidated ||= atMiss !== undefined && !sameStamp(atMiss.slice(0, count), lease.stamp.slice(0, count));
    if (isInvalidated || !atMiss) lease.keepUntil = 0;
  }
}

export function writeFailed(errors: readonly TidemarkError[], consequence: string): TidemarkError {
  const tiers = [...new Set(errors.flatMap((error) => error.tiers))];
  const message = `The write did not reach ${tiers.join(' and ') || 'storage'}. ${consequence} Cause: ${errors[0].message}`;
  return new TidemarkError('WRITE_FAILED', message, { cause: errors[0], tiers });
}
