// Rule 4: a value is written only by swapping it for a lease, so a delete or a `set` in between makes the write fail.
// Loaded, promoted and set values all come through here, and go to the deepest tier first.
import type { StorageSwap } from '../../contract/storage';
import type { TidemarkError } from '../../errors';
import { type Entry, writeEntry, writeHint } from '../../format/record';
import { isVersion, type Stamp } from '../../format/version';
import { isFailure } from '../server/storage-client';
import type { Tier } from '../tier/tier';
import { type HeldLease, type LeaseHolder, releaseOf, swapOf } from './lease';

/** What takes the place of a lease: an entry, nothing, or what the slot held before. */
export type Content = Entry | 'nothing' | 'restore';

/** What a holder stores. */
export interface Write {
  content: Content;
  /** True if the content was found in a deeper tier. */
  isPromotion?: boolean;
  /** The expiry of a memory tier's copy that the content was built from. It caps the entry's expiry in memory tiers. */
  trustUntil?: number;
  /** By depth, the versions of tags that the lease lacks, as they were before the load. */
  tagVersions?: readonly (ReadonlyMap<string, Uint8Array> | undefined)[];
}

/** A holder's write, and what became of it. */
export interface Commit {
  readonly holder: LeaseHolder;
  readonly write: Write;
  /** True if a lease was gone, because of a delete or a `set`. Nothing is then stored in the nearer tiers. */
  isOvertaken: boolean;
  /** True if any tier took the entry. */
  isStored: boolean;
  /** The deepest tier that may still hold something older, or -1. */
  staleDepth: number;
}

export function newCommit(holder: LeaseHolder, write: Write): Commit {
  holder.isCommitting = true;
  return { holder, write, isOvertaken: false, isStored: false, staleDepth: -1 };
}

/** Replaces the leases of one request's holders. Resolves with the errors of the tiers that failed. */
export async function commitAll(
  tiers: readonly Tier[],
  commits: readonly Commit[],
): Promise<TidemarkError[]> {
  const errors: TidemarkError[] = [];
  for (let depth = tiers.length - 1; depth >= 0; depth--) {
    const tier = tiers[depth];
    const leased: Commit[] = [];
    const swaps: StorageSwap[] = [];
    const extending: Promise<unknown>[] = [];
    for (const commit of commits) {
      const lease = commit.holder.leases[depth];
      if (lease) {
        leased.push(commit);
        swaps.push(swapFor(tier, commit, lease, extending));
      } else markStale(commit, depth);
    }
    if (leased.length === 0) continue;
    try {
      const results = await tier.client.swaps.each(swaps);
      if (extending.length > 0) await Promise.all(extending);
      const hasMoved = !tier.isDeepest && mayMove(tier, leased[0]) && (await hasKeyMoved(tier, leased[0]));
      for (let i = 0; i < leased.length; i++) {
        const commit = leased[i];
        const result = results[i];
        if (result === true && !hasMoved) {
          if (typeof commit.write.content !== 'object' || !swaps[i].value) continue;
          commit.isStored = true;
          if (commit.write.isPromotion) tier.promotions++;
        } else if (isFailure(result)) {
          if (!errors.includes(result)) errors.push(result);
          markStale(commit, depth);
        } else {
          commit.isOvertaken = true;
          // Whatever replaced a lease in the deepest tier is newer. In a nearer tier, it may be an old promotion.
          if (!tier.isDeepest) markStale(commit, depth);
        }
      }
    } catch (error) {
      errors.push(error as TidemarkError);
      for (const commit of leased) markStale(commit, depth);
    }
  }
  return errors;
}

function markStale(commit: Commit, depth: number): void {
  commit.staleDepth = Math.max(commit.staleDepth, depth);
}

/** Adds to `extending` if a version's key has to be extended to outlast the entry. */
export function swapFor(
  tier: Tier,
  commit: Commit,
  lease: HeldLease,
  extending: Promise<unknown>[],
): StorageSwap {
  const { holder, write, isOvertaken } = commit;
  const { content, trustUntil = Infinity } = write;
  const { request } = holder;
  const { storageKey, bytes, slotHash } = lease;
  const now = tier.runtime.clock.now();
  if (content === 'restore' && !isOvertaken) return releaseOf(lease, now);
  if (typeof content !== 'object' || isOvertaken || !tier.storesValues)
    return swapOf(storageKey, bytes, undefined, 0);

  const keepUntil = Math.min(content.staleUntil, lease.keepUntil, tier.mayLag ? trustUntil : Infinity);
  const life = keepUntil - now;
  const hasMoreTags = content.tags.length > request.tags.length;
  const stamp = hasMoreTags ? stampWithTags(tier, commit, lease, content.tags) : lease.stamp;
  // Rule 11: without a version from before the load for each tag, only the tags' names are stored.
  if (!stamp) return swapOf(storageKey, bytes, writeHint(slotHash, content, keepUntil), life);
  const versionKeys = hasMoreTags ? request.scope.versionKeysWith(content.tags) : request.versionKeys;
  const extension = tier.versions.expiry.extend(versionKeys, stamp, life);
  if (extension) extending.push(extension);
  return swapOf(storageKey, bytes, writeEntry(slotHash, content, stamp, keepUntil), life);
}

function stampWithTags(
  tier: Tier,
  commit: Commit,
  lease: HeldLease,
  tags: readonly string[],
): Stamp | undefined {
  const count = commit.holder.request.scope.namespaces.length;
  const versionOf = (tag: string): Uint8Array | undefined =>
    lease.tags.includes(tag)
      ? lease.stamp[count + lease.tags.indexOf(tag)]
      : commit.write.tagVersions?.[tier.depth]?.get(tag);
  const stamp = [...lease.stamp.slice(0, count), ...tags.map(versionOf)];
  return stamp.every(isVersion) ? stamp : undefined;
}

/**
 * Under key-based versioning, new versions move an entry to another storage key. A reader can promote the old value
 * to that key without meeting an overwrite's lease.
 */
function mayMove(tier: Tier, { holder: { request } }: Commit): boolean {
  return request.purpose === 'overwrite' && tier.runtime.keysHoldVersions(request.scope);
}

async function hasKeyMoved(tier: Tier, { holder }: Commit): Promise<boolean> {
  const versions = await tier.client.reads.add(holder.request.scope.versionKeys);
  return tier.storageKeyOf(holder.slot, versions) !== holder.leases[tier.depth]?.storageKey;
}
