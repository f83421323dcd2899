// The next step for one key. Each function is a table, in which the first row that matches wins.
import type { Purpose } from '../../format/record';

/** What is known of a key that has just been read in one tier. */
export interface Facts {
  kind: 'get' | 'load' | 'refresh';
  /** The call comes from inside a loader. */
  isNested: boolean;
  /** The call must not wait for others, or others' results have turned out to be of no use to it. */
  isAlone: boolean;
  failOpen: boolean;
  /** Loads store their values in this tier. */
  storesValues: boolean;
  isDeepest: boolean;

  readResult: 'failure' | 'hit' | 'distrust' | 'nothing';
  /** The entry has tags that the call did not name. */
  entryHasMoreTags: boolean;
  /** The call has leases in the nearer tiers, which are stamped with its own tags only. */
  holdsLeases: boolean;
  /** This process began a lookup of the same key after this read was sent. */
  hasNewerLookup: boolean;

  /** Set if the slot holds a valid lease. */
  lease: LeaseFacts | undefined;
}

export interface LeaseFacts {
  purpose: Purpose;
  hasMoreTags: boolean;
  /** Its holder is replacing an entry that a deeper tier may still serve. */
  hidesEntry: boolean;
  /** Its holder is in this process. */
  isHeldHere: boolean;
  /** It was renewed lately, provided that the two processes' clocks agree. */
  seemsAlive: boolean;
  /** The call has watched it go without renewal for too long, which no clock can get wrong. */
  hasLapsed: boolean;
  /** The call may wait longer. */
  mayWait: boolean;
}

export type Step =
  /** End with the entry, with the tier's error, or with nothing at all. */
  | 'serve'
  | 'fail'
  | 'abandonRefresh'
  /** Start again with the tags that were found, since their versions must be taken before the deeper read. */
  | 'retryWithTags'
  /** End as another lookup of this process does: the newer one, or else the lease's holder. */
  | 'share'
  /** Go on to the next tier with this tier's lease, with its versions only, or with neither. */
  | 'lease'
  | 'takeVersionsOnly'
  | 'skipTier'
  /** Read this tier again in a while. */
  | 'wait';

export function decideAtTier(facts: Facts): Step {
  const { kind, readResult, lease } = facts;
  if (readResult === 'hit') return facts.entryHasMoreTags && facts.holdsLeases ? 'retryWithTags' : 'serve';
  if (facts.hasNewerLookup) return 'share';
  if (readResult === 'failure') return facts.failOpen || kind === 'refresh' ? 'skipTier' : 'fail';
  if (readResult === 'distrust') return 'skipTier';
  if (kind === 'get') {
    const isFree = lease?.purpose !== 'overwrite' && !lease?.seemsAlive;
    return isFree && facts.storesValues && !facts.isDeepest ? 'lease' : 'takeVersionsOnly';
  }
  if (!facts.storesValues) return 'skipTier';
  // Nobody waits for the lease of a `get`, which may find nothing.
  if (!lease || lease.purpose === 'promote') return 'lease';
  if (kind === 'refresh') {
    if (lease.seemsAlive) return 'abandonRefresh';
    // A skewed clock must not cost a `set` its lease, so the refresh watches that lease first.
    if (lease.purpose === 'load' || lease.hasLapsed) return 'lease';
    return lease.mayWait ? 'wait' : 'abandonRefresh';
  }
  if (lease.hidesEntry) return 'skipTier';
  // A call that must not wait cannot watch for renewals, so the lease's timestamp says whether the holder is dead.
  if (facts.isAlone) return lease.purpose === 'load' && !lease.seemsAlive ? 'lease' : 'skipTier';
  if (lease.isHeldHere && !facts.isNested)
    return lease.hasMoreTags && facts.holdsLeases ? 'retryWithTags' : 'share';
  if (lease.hasLapsed) return 'lease';
  return lease.mayWait ? 'wait' : 'skipTier';
}

/**
 * For a key that comes to its loader with no lease, as during an outage. Nothing then shows that a load which is
 * already running is still current. To prevent a stampede all the same, calls wait for that load and share the next.
 */
export function decideWithoutLease(
  running: 'older' | 'newer' | undefined,
  hasWaited: boolean,
): 'share' | 'wait' | 'load' {
  if (running === 'newer') return 'share';
  return running === 'older' && !hasWaited ? 'wait' : 'load';
}
