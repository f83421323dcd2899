// The fast path for the commonest answer of a shared tier: a live entry with a value and no tags.
// It only ever says "hit" or "judge it in full".
import type { Scope } from '../format/keys';
import { readRecord, type StoredRecord, stampHolds } from '../format/record';
import type { Tier, Versions } from '../tier/tier';

/** `stored` is what the slot holds, followed by the scope's versions. Counts the hit, and returns its value. */
export function plainHit(
  tier: Tier,
  { namespaces }: Scope,
  key: string,
  slot: string,
  stored: Versions,
): unknown {
  const { clock, values } = tier.runtime;
  let record: StoredRecord | undefined;
  try {
    record = stored[0] && readRecord(slot, stored[0]);
  } catch {
    // The read path reports it.
  }
  if (record?.kind !== 'entry' || !record.payload || record.versionCount !== namespaces.length)
    return undefined;
  for (let i = 0; i < namespaces.length; i++) if (!stampHolds(record, i, stored[i + 1])) return undefined;
  const live = clock.now() < Math.min(record.expiresAt, record.keepUntil);
  const value =
    live && !tier.ledger.suspects(tier.depth, record) ? values.decodeNow(record.payload) : undefined;
  if (value === undefined) return undefined;
  tier.countHit(key, namespaces, false, false);
  return value;
}
