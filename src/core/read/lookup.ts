import type { Entry, StoredEntry } from '../../format/record';
import type { Stamp } from '../../format/version';
import type { MissReason } from '../runtime/events';
import { type Commit, newCommit, type Write } from '../slot/commit';
import type { LeaseHolder } from '../slot/lease';
import type { LeaseWait } from '../slot/wait';
import type { Tier } from '../tier/tier';
import type { Request } from './request';

/** One key's way down the chain of tiers and back. Other calls may share it. */
export interface Lookup extends LeaseHolder {
  readonly request: Request;
  readonly key: string;
  /** `get-or-load.ts` and `load.ts` change it. The lookup of a bypass skips the reads, and goes straight to its loader. */
  state: State;
  /** The moment at which the lookup's current reads or load began. It is 0 until the lookup can be shared. */
  workMoment: number;
  /** What it has learnt from the tiers so far. */
  reason: MissReason;
  /** The expired entry whose ETag and value the loader sees, and the moment before the read that showed that entry. */
  renewable: { entry: StoredEntry; tier: Tier; moment: number } | undefined;
  /** Tags that its slot has had and that the call did not name. */
  expectedTags: Set<string> | undefined;
  /** For a `get`, by depth: the versions that were current before it went deeper. */
  readonly stamps: (Stamp | undefined)[];
  /** Set once it has met another holder's lease. */
  wait: LeaseWait | undefined;
}

export type State =
  /** It reads the tier at `depth` next. */
  | { name: 'reading'; depth: number }
  /** Another call holds the lease at `depth`. It sleeps, and then reads that tier again. */
  | { name: 'waiting'; depth: number }
  /** No tier had the key, so the loader comes next. */
  | { name: 'missing' }
  /** Like `missing`, once a lookup without a lease has found no load to share or to wait for. */
  | { name: 'clearedToLoad' }
  /** It is in a call of the loader, or shares another call's work. */
  | { name: 'running' }
  /** It has its outcome. Other calls hear of that only after its leases have been replaced. */
  | { name: 'done'; result: Result };

/** How a lookup ended, for one caller. */
export interface Result {
  key: string;
  reason: MissReason;
  outcome: Outcome;
  /** The caller's own copy of the value. A shared outcome has none yet. */
  value: unknown;
  /** True if the outcome is another lookup's. */
  isShared: boolean;
}

/** The calls that share an outcome each decode a copy of their own from `entry`. */
export type Outcome =
  | { kind: 'hit'; entry: StoredEntry; tier: Tier; isRefreshing: boolean }
  | Loaded
  | { kind: 'absent'; stamps: readonly (Stamp | undefined)[] }
  /** A loader that failed may have named tags first, and its error depends on those as a value would. */
  | {
      kind: 'failed';
      error: unknown;
      isFromLoader: boolean;
      tags?: readonly string[];
      lastSharingMoment?: number;
    }
  /** Nothing that a caller can use. It should read again, with these tags if there are any. */
  | { kind: 'retry'; tags?: readonly string[] };

export interface Loaded extends Write {
  kind: 'loaded';
  /** Without an entry, no copy of the value can be made. */
  entry: Entry | undefined;
  trustUntil: number;
  /** Nothing that inherits from it may live longer. */
  expiresAt: number;
  /** A call from after this moment may not share it, since it has tags that the lease did not show to that call. */
  lastSharingMoment: number;
}

export const RETRY: Outcome = { kind: 'retry' };
export const CLEARED_TO_LOAD: State = { name: 'clearedToLoad' };
export const RUNNING: State = { name: 'running' };
const MISSING: State = { name: 'missing' };
const RELEASE: Write = { content: 'restore' };

export function newLookup(request: Request, key: string, slot: string, serial: number): Lookup {
  return {
    request,
    key,
    slot,
    serial,
    leases: [],
    leaseRetries: 0,
    isCommitting: false,
    state: { name: 'reading', depth: request.firstDepth },
    workMoment: 0,
    reason: 'absent',
    renewable: undefined,
    expectedTags: undefined,
    stamps: [],
    wait: undefined,
  };
}

export function isLookup(holder: LeaseHolder): holder is Lookup {
  return 'state' in holder;
}

/** The lookup's outcome rests only on reads and loads that start after this moment. Earlier calls may share it. */
export function freshSince({ state, workMoment, renewable }: Lookup): number {
  // While it sleeps, it has read nothing that it will use.
  return state.name === 'waiting' ? Infinity : Math.min(workMoment, renewable?.moment ?? Infinity);
}

export function isWaiting({ state }: Lookup): boolean {
  return state.name === 'waiting';
}

/** True for a load that no lease fences, unless it must not wait or has waited enough. */
export function mayWaitForUnleasedLoad({ request, leases, wait }: Lookup): boolean {
  return (
    request.kind === 'load' &&
    request.retry !== 'alone' &&
    !leases.some(Boolean) &&
    (wait?.mayGoOn(Infinity) ?? true)
  );
}

/** The lookups to go on with: those that read the nearest tier, else those that load, else those that sleep. */
export function nextGroup(lookups: readonly Lookup[]): Lookup[] {
  let group: Lookup[] = [];
  let bestRank = Infinity;
  for (const lookup of lookups) {
    const { state } = lookup;
    if (state.name === 'running' || state.name === 'done') continue;
    const rank =
      state.name === 'reading' ? state.depth : Number.MAX_SAFE_INTEGER - (state.name === 'waiting' ? 0 : 1);
    if (rank < bestRank) {
      group = [];
      bestRank = rank;
    }
    if (rank === bestRank) group.push(lookup);
  }
  return group;
}

/** Sends the lookup to the next tier, or to the loader. */
export function goBelow(tier: Tier, lookup: Lookup): void {
  lookup.state = tier.isDeepest ? MISSING : { name: 'reading', depth: tier.depth + 1 };
}

/** Gives the lookup its outcome. Its leases still have to be replaced. */
export function conclude(lookup: Lookup, outcome: Outcome, value?: unknown): Result {
  const result = { key: lookup.key, reason: lookup.reason, outcome, value, isShared: false };
  lookup.state = { name: 'done', result };
  return result;
}

/** For a lookup that is done. */
export function resultOf({ state }: Lookup): Result {
  return (state as State & { name: 'done' }).result;
}

/** A loaded value is stored, and a hit is promoted to the nearer tiers. Otherwise each slot gets back what it held. */
export function commitOf(lookup: Lookup): Commit {
  const { outcome, isShared } = resultOf(lookup);
  if (outcome.kind === 'loaded' && !isShared) return newCommit(lookup, outcome);
  if (outcome.kind !== 'hit' || isShared) return newCommit(lookup, RELEASE);
  const trustUntil = outcome.tier.mayLag ? outcome.entry.keepUntil : Infinity;
  return newCommit(lookup, { content: outcome.entry, isPromotion: true, trustUntil });
}
