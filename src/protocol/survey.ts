// Looking over what the tiers hold: listing and inspection.
import { TidemarkError } from '../errors';
import type { Scope } from '../format/keys';
import { NO_TAGS } from '../format/record';
import type { MissReason } from '../runtime/events';
import type { Core } from './core';
import { seemsAlive } from './lease';
import { look, open } from './look';
import { peek } from './peek';
import { isLive } from './policy';

/** What one tier holds for a key. Times are milliseconds. */
export interface Inspection {
  tier: string;
  /** `'hit'`, or why not. `'negative'` is a stored "does not exist". */
  state: 'hit' | 'negative' | 'loading' | MissReason;
  /** True if a load or a write holds the lease, also beside an entry that is still served. */
  loading: boolean;
  /** The namespace or tag that invalidated the entry. */
  namespace?: string;
  tags?: readonly string[];
  /** The time since the entry's load began. */
  age?: number;
  /** Stored bytes. */
  size?: number;
  /** The entry's remaining life in this tier. */
  ttl?: number;
}

export function inspect(core: Core, scope: Scope, key: string): Promise<Inspection[]> {
  return Promise.all(
    core.tiers.map(async (tier): Promise<Inspection> => {
      const [sight] = await look(tier, scope, NO_TAGS, [scope.slot(key)]);
      await open(tier, [sight], (entry, now) => now < entry.expiresAt);
      const { found, hit, reason, namespace, bytes } = sight;
      const now = core.runtime.clock.now();
      const loading = seemsAlive(core, sight.lease, tier.depth);
      const missed = loading && !found ? 'loading' : reason;
      const state = hit ? (found?.payload ? 'hit' : 'negative') : missed;
      return {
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
    }),
  );
}

export function requireListing({ tiers }: Core, method: string): void {
  const unable = tiers.find((tier) => !tier.storage.list);
  if (!unable) return;
  throw new TidemarkError(
    'UNSUPPORTED',
    `${method} has to list keys, which "${unable.name}" cannot do. Put the entries in a namespace and invalidate that.`,
    { tiers: [unable.name] },
  );
}

/** The keys that `get` would find. Storage still holds invalidated entries, so each key is checked. */
export async function* listKeys(core: Core, scope: Scope, prefix: string): AsyncGenerator<string> {
  const seen = new Set<string>();
  // Half a surrogate pair is escaped differently from the whole.
  const start = scope.slot(prefix.replace(/[\ud800-\udbff]$/, ''));
  for (const tier of core.tiers.toReversed()) {
    for await (const page of tier.port.list(start)) {
      const keys = [...new Set(page.map((storageKey) => scope.keyOf(storageKey)))].filter(
        (key) => key.startsWith(prefix) && !seen.has(key),
      );
      const found = await peek(core, scope, keys, isLive);
      for (const [i, key] of keys.entries()) {
        seen.add(key);
        if (found[i]) yield key;
      }
    }
  }
}
