// Rule 4: a lease fences one key. It is swapped into the slot before the load, or the deeper read, that it fences.
import { type HintedItem, type HintedSwap, SEEN, WRAP } from '../../contract/hints';
import { ENVELOPE_BOUNDS, makeEnvelope } from '../../format/envelope';
import type { Scope } from '../../format/keys';
import {
  identifyingBytes,
  type Lease,
  type Purpose,
  recordIn,
  type StoredEntry,
  type StoredRecord,
  writeLease,
} from '../../format/record';
import type { Stamp } from '../../format/version';
import { hashOf } from '../../util/bytes';
import type { Tier } from '../tier/tier';
import { holdsBareEntry, type SlotView } from './view';

/** How long a storage keeps a lease. That only clears up, since waiters decide for themselves when a lease has lapsed. */
export const STORAGE_TTL = 60_000;

/** A lease's serial is its holder's serial modulo this, plus this times the holder's retries. */
export const SERIAL_RANGE: number = 2 ** 45;
/** A serial has 48 bits, which leaves room for this many leases of one holder. */
export const SERIAL_VARIANTS = 8;

/** What a lease records of the call that takes it. */
export interface LeaseRequest {
  scope: Scope;
  tags: readonly string[];
  versionKeys: readonly string[];
  purpose: Purpose;
}

/** One key of a read or a write, which takes a lease in each tier. It is all that reads and writes have in common. */
export interface LeaseHolder {
  readonly request: LeaseRequest;
  readonly slot: string;
  /** The moment of its creation, which identifies its leases. */
  readonly serial: number;
  /** By depth. A lease is listed from when it is sent, and removed if its swap fails or is never answered. */
  readonly leases: (HeldLease | undefined)[];
  /** How often it has had to take a tier's lease again. */
  leaseRetries: number;
  /** True once its leases are being replaced. They are then no longer renewed. */
  isCommitting: boolean;
}

export function newHolder(request: LeaseRequest, slot: string, serial: number): LeaseHolder {
  return { request, slot, serial, leases: [], leaseRetries: 0, isCommitting: false };
}

/** A lease of this process in one tier. */
export interface HeldLease extends Lease {
  readonly slot: string;
  /** For the checksums of the lease, and of the entry that replaces it. */
  readonly slotHash: number;
  readonly storageKey: string;
  readonly stamp: Stamp;
  /** The tier's TTL cap runs from the lease, so that a slow load cannot stretch a memory tier's lag. 0 stores nothing. */
  keepUntil: number;
  /** When the entry that it carries ends in this tier. */
  carriedUntil: number;
  /** What the slot holds while the lease stands. */
  bytes: Uint8Array;
}

/** Adds a lease to the holder. The entry `carried` is served meanwhile, and comes back if the lease is released. */
function addLease(
  tier: Tier,
  holder: LeaseHolder,
  stamp: Stamp,
  carried?: StoredEntry,
  handsOver: boolean = false,
): HeldLease {
  const { request, slot, serial, leaseRetries } = holder;
  const now = tier.runtime.clock.now();
  const lease: HeldLease = {
    writer: tier.runtime.writer,
    // A swap that expects a holder's earlier lease must fail on the lease that has taken its place.
    serial: (serial % SERIAL_RANGE) + (leaseRetries % SERIAL_VARIANTS) * SERIAL_RANGE,
    createdAt: now,
    renewedAt: now,
    tags: request.tags,
    purpose: request.purpose,
    carried: carried?.bytes,
    handsOver,
    carriedUntil: carried?.keepUntil ?? 0,
    slot,
    slotHash: hashOf(slot),
    storageKey: tier.storageKeyOf(slot, stamp, request.scope.namespaces.length) as string,
    stamp,
    keepUntil: now + tier.ttlCap,
    bytes: NOT_WRITTEN,
  };
  lease.bytes = writeLease(lease.slotHash, lease, stamp, lease.keepUntil);
  holder.leases[tier.depth] = lease;
  return lease;
}

const NOT_WRITTEN = Buffer.alloc(0);

/** The swap of `seen` for `value`. The key is deleted instead if `life` has run out. */
export function swapOf(
  key: string,
  seen: Uint8Array | undefined,
  value: Uint8Array | undefined,
  life: number,
): HintedSwap {
  const ttl = Math.max(1, Math.ceil(life));
  return {
    key,
    expected: seen && identifyingBytes(seen),
    [SEEN]: seen,
    value: life > 0 ? value : undefined,
    ttl,
  };
}

/** The swap that puts a lease in place of `seen`. */
function swapIn(lease: HeldLease, seen: Uint8Array | undefined, now: number): HintedSwap {
  return swapOf(lease.storageKey, seen, lease.bytes, Math.max(STORAGE_TTL, lease.carriedUntil - now));
}

export function renewalOf(lease: HeldLease, now: number): HintedSwap {
  const seen = lease.bytes;
  // The time must change even if the clock stands still, since the change is what waiters watch for.
  lease.renewedAt = Math.max(now, lease.renewedAt + 1);
  lease.bytes = writeLease(lease.slotHash, lease, lease.stamp, lease.keepUntil);
  return swapIn(lease, seen, now);
}

/** The swap that puts back what the slot held before the lease. */
export function releaseOf(lease: HeldLease, now: number): HintedSwap {
  return swapOf(lease.storageKey, lease.bytes, lease.carried, lease.carriedUntil - now);
}

/**
 * An earlier bypass can change the entry inside a lease that hands it over, and the lease's serial with it. If `found`
 * is still this lease, this takes those changes and returns true.
 */
export function followEdit(lease: HeldLease, found: StoredRecord | undefined): boolean {
  const isSame =
    found?.kind === 'lease' &&
    found.writer === lease.writer &&
    (found.serial - lease.serial) % SERIAL_RANGE === 0;
  // A reply can be older than one that was followed already.
  if (!isSame || found.serial <= lease.serial) return isSame;
  const { serial, bytes, carried } = found;
  Object.assign(lease, {
    serial,
    bytes,
    carried,
    carriedUntil: recordIn(lease.slot, carried)?.keepUntil ?? 0,
  });
  return true;
}

/** A holder, and what it saw in its slot. */
export interface LeaseToTake {
  holder: LeaseHolder;
  view: SlotView;
  /** For a bypass: the entry that its lease carries, and hands over to a later bypass. */
  handedOver?: StoredEntry | undefined;
}

/** Swaps a lease into each holder's slot, if the slot still holds what the holder saw. */
export function takeLeases(tier: Tier, wanted: readonly LeaseToTake[], stamp: Stamp): Promise<unknown> {
  const swaps: HintedSwap[] = [];
  for (const { holder, view, handedOver } of wanted) {
    // Otherwise an entry inside another lease is not carried on, since that lease's holder may be overwriting it.
    const carried = handedOver ?? (view.validEntry && holdsBareEntry(view) ? view.validEntry : undefined);
    const lease = addLease(tier, holder, stamp, carried, handedOver !== undefined);
    swaps.push(swapIn(lease, view.bytes, lease.createdAt));
  }
  return tier.client.swaps.add(swaps, (won) => {
    for (let i = 0; i < wanted.length; i++) if (!won[i]) wanted[i].holder.leases[tier.depth] = undefined;
  });
}

/**
 * Writes a lease into each slot, whatever the slot holds. If this write lands late, all it can cause is a miss.
 * With `wrapsEntry`, the server itself puts the slot's entry inside the lease.
 */
export async function forceLeases(
  tier: Tier,
  holders: readonly LeaseHolder[],
  stamp: Stamp,
  wrapsEntry: boolean,
): Promise<void> {
  const items = holders.map((holder): HintedItem => {
    const { storageKey: key, bytes: value } = addLease(tier, holder, stamp);
    if (wrapsEntry) makeEnvelope(holder.slot, value as Buffer);
    return { key, value, ttl: STORAGE_TTL, [WRAP]: wrapsEntry ? ENVELOPE_BOUNDS : undefined };
  });
  await tier.client.sets.add(items).catch((error: unknown) => {
    for (const { leases } of holders) leases[tier.depth] = undefined;
    throw error;
  });
}
