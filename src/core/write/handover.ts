// Rule 8, for bypasses of one key that overlap. The later one takes over the lease with the old entry inside, so that
// readers are served meanwhile. The earlier one then loses its swap, and has to remove that entry before it resolves.
//
// It knows the old entry by `createdAt`, to which a bypass gives a certain fraction when it first carries the entry.
// No new entry has that time, and `touch`, a counter and a takeover all keep it.
//
// A swap compares only a record's identifying bytes. So whatever changes an entry or a lease here also changes its serial, and
// a swap that was prepared earlier, by any release, cannot bring the old entry back.
import {
  isHint,
  recordIn,
  type StoredEntry,
  type StoredLease,
  stampOf,
  writeEntry,
  writeLease,
} from '../../format/record';
import { hashOf } from '../../util/bytes';
import { type Commit, newCommit, swapFor } from '../slot/commit';
import {
  followEdit,
  type HeldLease,
  SERIAL_RANGE,
  SERIAL_VARIANTS,
  STORAGE_TTL,
  swapOf,
} from '../slot/lease';
import type { SlotView } from '../slot/view';
import type { Tier } from '../tier/tier';

const ATTEMPTS = 8;
/** Of a millisecond. A float holds it exactly. */
const OLD_ENTRY_FRACTION = 1637 / 2048;

/** The entry for a bypass's lease to carry. An overwrite's entry counts only if that lease's holder will remove it. */
export function entryToCarry(view: SlotView): StoredEntry | undefined {
  const entry = view.validEntry;
  if (!entry || view.overwrite) return view.lease?.handsOver ? entry : undefined;
  const whole = Math.floor(entry.createdAt);
  if (entry.createdAt - whole === OLD_ENTRY_FRACTION) return entry;
  const serial = (entry.serial % SERIAL_RANGE) + SERIAL_RANGE;
  return rewritten(view.slot, { ...entry, serial, createdAt: whole - 1 + OLD_ENTRY_FRACTION });
}

/**
 * For a bypass whose commit lost its swap in this tier. Its lease may only have been edited by an earlier bypass. Or a
 * later one may be carrying the old entry, which shows that no delete has come between, so the result can take its place.
 * Resolves with false if the slot has to be deleted instead.
 */
export async function finishHandover(
  tier: Tier,
  { holder, write }: Commit,
  lease: HeldLease,
): Promise<boolean> {
  const { slot, storageKey } = lease;
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const [bytes] = await tier.client.reads.add([storageKey]);
    const record = recordIn(slot, bytes);
    const isOwnLease = followEdit(lease, record);
    // The versions were extended when the commit was first tried.
    let swap = swapFor(tier, newCommit(holder, write), lease, []);
    if (!isOwnLease) {
      const old = recordIn(slot, lease.carried);
      const entry = record?.kind === 'lease' ? recordIn(slot, record.carried) : record;
      if (write.content === 'restore' || !record || !old || entry?.createdAt !== old.createdAt) return true;
      // Any other holder would put the old entry back.
      if (
        record.kind === 'lease' &&
        !(record.handsOver && record.serial < (SERIAL_VARIANTS - 1) * SERIAL_RANGE)
      )
        return false;
      // If the entry is another bypass's result, neither is known to be the newer one, and both go.
      const own = entry.bytes.equals(old.bytes) ? recordIn(slot, swap.value) : undefined;
      // With the old entry's time, the other bypasses remove this result in turn.
      const result =
        own?.kind === 'entry' && !isHint(own)
          ? rewritten(slot, { ...own, createdAt: old.createdAt })
          : undefined;
      const life = result ? swap.ttl : 0;
      swap =
        record.kind === 'lease'
          ? swapOf(storageKey, record.bytes, edited(slot, record, result), Math.max(STORAGE_TTL, life))
          : swapOf(storageKey, record.bytes, result?.bytes, life);
    }
    const [isSwapped] = await tier.client.swaps.add([swap]);
    if (isSwapped) return true;
  }
  return false;
}

function rewritten(slot: string, entry: StoredEntry): StoredEntry {
  return { ...entry, bytes: writeEntry(hashOf(slot), entry, stampOf(entry), entry.keepUntil) };
}

/** Another bypass's lease with this entry inside. Its holder finds it again by `followEdit`. */
function edited(slot: string, lease: StoredLease, entry: StoredEntry | undefined): Buffer {
  const changes = { serial: lease.serial + SERIAL_RANGE, carried: entry?.bytes };
  return writeLease(hashOf(slot), { ...lease, ...changes }, stampOf(lease), lease.keepUntil);
}
