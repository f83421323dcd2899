// Rule 2, the heart of the promise: a record counts only while every version in its stamp is present and equal.
import { Inflating, Unreadable } from '../../codec/values';
import { messageOf } from '../../errors';
import type { Scope } from '../../format/keys';
import {
  isHint,
  readRecord,
  recordIn,
  type StoredEntry,
  type StoredRecord,
  stampHasVersion,
} from '../../format/record';
import type { Versions } from '../../format/version';
import type { Tier } from '../tier/tier';
import type { Query, SlotView } from './view';

/** The current version of each tag. */
export type TagVersions = Map<string, Uint8Array | undefined>;

/**
 * The one test of whether an entry or a lease still counts. Every read calls it, the fast paths too.
 * `current` has the versions of the scope's namespaces, and then of the record's tags.
 */
export function isValid(
  tier: Tier,
  scope: Scope,
  slot: string,
  record: StoredRecord,
  current: Versions,
  now: number,
): boolean {
  return (
    firstChangedVersion(record, current) < 0 &&
    now < record.keepUntil &&
    !tier.retryQueue.mayHaveLostDeleteOf(tier.depth, record, scope, slot)
  );
}

/** The first position at which the record's stamp differs from `current`, or -1. */
function firstChangedVersion(record: StoredRecord, current: Versions): number {
  if (record.versionCount !== current.length) return 0;
  for (let i = 0; i < current.length; i++) if (!stampHasVersion(record, i, current[i])) return i;
  return -1;
}

/** For the fast paths: the entry in `bytes`, if it has a value and has not expired. The full read reports faults. */
export function liveEntryIn(
  slot: string,
  bytes: Uint8Array | undefined,
  now: number,
): StoredEntry | undefined {
  const record = recordIn(slot, bytes);
  return record?.kind === 'entry' && record.payload && now < record.expiresAt ? record : undefined;
}

/** Fills in the lease and the entry that the view's bytes hold, valid or not. */
export function parse(tier: Tier, view: SlotView, bytes: Uint8Array): void {
  try {
    let record: StoredRecord | undefined = readRecord(view.slot, bytes);
    if (record.kind === 'lease') {
      view.lease = record;
      if (record.purpose === 'overwrite') view.overwrite = record;
      record = record.carried && readRecord(view.slot, record.carried);
    }
    if (record?.kind !== 'entry') return;
    view.lastTags = record.tags;
    if (isHint(record)) return;
    view.parsedEntry = record;
    view.reason = 'expired';
  } catch (error) {
    markUnreadable(tier, view, messageOf(error));
  }
}

/** Keeps the view's lease and entry only if they are valid. Returns false if a version in a stamp has changed. */
export function dropInvalidRecords(
  tier: Tier,
  query: Query,
  view: SlotView,
  now: number,
  tagVersions?: TagVersions,
): boolean {
  const { scope, tags } = query;
  let areStampsIntact = true;

  function counts(record: StoredRecord): boolean {
    const current = view.versions.slice(0, scope.namespaces.length);
    for (const tag of record.tags) current.push(tagVersions?.get(tag));
    // A record that lacks a tag which the caller relies on would survive that tag's invalidation.
    const missingTag = tags.find((tag) => !record.tags.includes(tag));
    if (missingTag === undefined && isValid(tier, scope, view.slot, record, current, now)) return true;

    const changed = firstChangedVersion(record, current);
    const culprit = changed < 0 ? missingTag : ([...scope.namespaces, ...record.tags][changed] ?? '');
    const hasMerelyExpired = culprit === undefined && now >= record.keepUntil;
    areStampsIntact &&= changed < 0;
    if (hasMerelyExpired) return false;
    view.reason = 'invalidated';
    view.namespace = culprit;
    return false;
  }

  if (view.lease && !counts(view.lease)) view.lease = undefined;
  if (view.parsedEntry && counts(view.parsedEntry)) view.validEntry = view.parsedEntry;
  return areStampsIntact;
}

/**
 * Turns a valid entry that the query accepts into a hit. An entry that does not decode becomes a reported miss.
 * Returns a promise only if the value has to be inflated off the event loop.
 */
export function decode(tier: Tier, query: Query, view: SlotView, now: number): Promise<void> | undefined {
  if (!view.validEntry || !query.accepts?.(view.validEntry, now)) return undefined;
  const value = tier.runtime.values.decode(view.validEntry.payload);
  if (value instanceof Inflating)
    return value.done.then(([inflated]) => setValue(tier, query, view, inflated));
  setValue(tier, query, view, value);
  return undefined;
}

function setValue(tier: Tier, { usable }: Query, view: SlotView, value: unknown): void {
  if (value instanceof Unreadable) markUnreadable(tier, view, value.why);
  else if (usable && value !== undefined && !usable(value)) {
    view.validEntry = undefined;
    view.reason = 'absent';
  } else {
    view.hit = true;
    view.value = value;
  }
}

function markUnreadable(tier: Tier, view: SlotView, why: string): void {
  view.validEntry = undefined;
  view.reason = 'unreadable';
  tier.client.reportUnreadable(why);
}
