import type { TidemarkError } from '../../errors';
import type { Scope } from '../../format/keys';
import type { MissReason } from '../runtime/events';
import { isFresh } from '../slot/entry';
import type { LeaseKeeper } from '../slot/lease-keeper';
import { readSlots } from '../slot/read';
import { queryFor } from '../slot/view';
import type { Tier } from '../tier/tier';

/** What one tier holds for a key, as `inspect` reports it. */
export interface Inspection {
  /** The tier's name, such as `'redis'`. */
  tier: string;
  /**
   * `'hit'`, or why the key is not one. `'negative'` is a stored "does not exist". `'distrusted'` means that the
   * tier may have missed a delete, and `'unavailable'` that it failed.
   */
  state: 'hit' | 'negative' | 'loading' | MissReason;
  /** True if a load or a write of the key is in progress. An older entry may still be served meanwhile. */
  loading: boolean;
  /** The namespace or tag that invalidated the entry. */
  namespace?: string;
  /** The entry's tags. */
  tags?: readonly string[];
  /** Milliseconds since the entry's load began. */
  age?: number;
  /** The stored size in bytes. */
  size?: number;
  /** The entry's remaining life in this tier, in milliseconds. */
  ttl?: number;
}

/** What one tier holds for a key. */
export interface TierView {
  inspection: Inspection;
  /** Set if the tier holds anything for it. */
  storageKey?: string;
  /** The value, if it is a hit. */
  value?: unknown;
  error?: TidemarkError;
}

export function inspect(
  tiers: readonly Tier[],
  leaseKeeper: LeaseKeeper,
  scope: Scope,
  key: string,
): Promise<Inspection[]> {
  return Promise.all(tiers.map(async (tier) => (await viewOf(tier, leaseKeeper, scope, key)).inspection));
}

export async function viewOf(tier: Tier, keeper: LeaseKeeper, scope: Scope, key: string): Promise<TierView> {
  const [view] = await readSlots(tier, queryFor(scope, isFresh), [scope.slot(key)]);
  const { parsedEntry: found, hit, reason, namespace, bytes, lease, value, error } = view;
  const now = tier.runtime.clock.now();
  const loading = keeper.seemsAlive(lease, tier);
  const missed = loading && !found ? 'loading' : reason;
  const state = hit ? (found?.payload ? 'hit' : 'negative') : missed;
  const inspection: Inspection = {
    tier: tier.name,
    state,
    loading,
    ...(state === 'invalidated' && namespace !== undefined && { namespace }),
    ...(bytes && { size: bytes.length }),
    ...(found && {
      tags: [...found.tags],
      age: Math.max(0, now - found.createdAt),
      ttl: Math.max(0, Math.min(found.expiresAt, found.keepUntil) - now),
    }),
  };
  return { inspection, storageKey: bytes && tier.storageKeyOf(view.slot, view.versions), value, error };
}
