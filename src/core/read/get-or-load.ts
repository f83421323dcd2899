// The read path, from the first read to the caller's value. `get` and background refreshes take the same way.
// The rules are those of docs/promise.md.
//
// In each tier, a key either hits, shares another call's work, waits for a lease, or takes the lease and goes deeper.
// So each tier treats the next as its origin, and its lease is taken before the next tier is read or the loader runs.
import type { TidemarkError } from '../../errors';
import type { StoredEntry, StoredLease } from '../../format/record';
import type { Versions } from '../../format/version';
import { groupBy } from '../../util/group';
import { dependenciesOf, propagateTags } from '../loader/inheritance';
import type { Loaders } from '../loader/loaders';
import { recursionError } from '../loader/nesting';
import type { Runtime } from '../runtime/runtime';
import { commitAll } from '../slot/commit';
import type { LeaseHolder } from '../slot/lease';
import type { LeaseKeeper } from '../slot/lease-keeper';
import { failedViews, readSlots, sendRead, type Views, viewsOf } from '../slot/read';
import { failedView, type SlotView } from '../slot/view';
import { LeaseWait, SHORT_WAIT } from '../slot/wait';
import type { Tier } from '../tier/tier';
import { decideAtTier, decideWithoutLease, type Step } from './decide';
import { expectTags } from './expected-tags';
import { factsOf, rememberView } from './facts';
import { load } from './load';
import {
  CLEARED_TO_LOAD,
  commitOf,
  conclude,
  goBelow,
  isLookup,
  isWaiting,
  type Lookup,
  mayWaitForUnleasedLoad,
  newLookup,
  nextGroup,
  type Outcome,
  RETRY,
  type Result,
  RUNNING,
  resultOf,
  type State,
} from './lookup';
import { plainHits } from './plain-hits';
import { Refreshes } from './refresh';
import { type Request, revised } from './request';
import { copySharedValues, hasOwnValue, recordResults, serveStaleOnError } from './results';
import type { SharedLookups } from './sharing';
import { leaseToLoad, type Missed, takeVersionsForGet } from './take-leases';

/** After losing this many swaps in a row, a lookup passes the tier without a lease. */
const LEASE_ATTEMPTS = 8;

/** The parts of one cache that reads and writes both use. */
export interface ReadParts {
  runtime: Runtime;
  /** Nearest first. */
  tiers: readonly Tier[];
  leaseKeeper: LeaseKeeper;
  sharedLookups: SharedLookups;
  loaders: Loaders;
}

/** Turns the values of a call's keys into what the call returns. */
export type Finish<T> = (values: unknown[]) => T;
export const allValues: Finish<unknown[]> = (values) => values;
export const firstValue: Finish<unknown> = (values) => values[0];

export class Reader {
  readonly #parts: ReadParts;
  readonly #refreshes: Refreshes;

  constructor(parts: ReadParts) {
    this.#parts = parts;
    this.#refreshes = new Refreshes(parts.tiers, (request, keys, expectedTags) => {
      const lookups = keys.map((key) =>
        newLookup(request, key, request.scope.slot(key), parts.runtime.moment()),
      );
      for (const [i, tags] of expectedTags.entries()) expectTags(lookups[i], tags);
      return this.#lookUp(lookups);
    });
  }

  /**
   * Step 1: read the slots together with their versions (rule 3). Every call makes this read itself, which is what
   * lets it share work safely afterwards (rule 7).
   */
  async read<T>(request: Request, keys: readonly string[], finish: Finish<T>): Promise<T> {
    const { runtime, tiers } = this.#parts;
    if (request.outer) propagateTags(request.outer, runtime, dependenciesOf(request, keys));
    // Not `map`: its arrays change their kind once V8 optimises it, and V8 then discards the code that reads them.
    const slots: string[] = [];
    for (const key of keys) slots.push(request.scope.slot(key));
    const read = sendRead(tiers[request.firstDepth], request, slots);
    let reply: Versions | undefined;
    let views: Views | undefined;
    try {
      reply = await read.reply;
    } catch (error) {
      views = failedViews(read, error as TidemarkError);
    }

    // Step 2: keep a record only if it is readable (rule 10), and the versions in its stamp are still current (rule 2).
    // `plainHits` does that for a reply in which every key hits, and `viewsOf` for any other.
    const hits = reply && plainHits(read, request, keys, reply);
    if (hits) return finish(hits);
    if (reply) views = viewsOf(read, reply);

    const lookups: Lookup[] = [];
    for (let i = 0; i < keys.length; i++)
      lookups.push(newLookup(request, keys[i], slots[i], runtime.moment()));
    return this.answer(request, await this.#lookUp(lookups, views), finish);
  }

  /**
   * Moves one request's lookups from state to state, until all are done. Lookups that can go on never wait for
   * those that are held up, so batches that overlap cannot deadlock. For that reason a load is awaited here only
   * when no other lookup needs this loop. Never rejects.
   */
  async #lookUp(lookups: Lookup[], firstViews?: Views): Promise<Result[]> {
    const { tiers, loaders, sharedLookups } = this.#parts;
    const completions: Promise<unknown>[] = [];
    let views = firstViews;
    for (let group = lookups; group.length > 0; group = nextGroup(lookups), views = undefined) {
      const { state, request } = group[0];
      if (state.name === 'reading') {
        const tier = tiers[state.depth];
        views ??= readSlots(tier, request, group.map(slotOf));
        const missed = this.#decide(tier, group, Array.isArray(views) ? views : await views, completions);
        if (missed.length === 0) continue;
        // Step 4: before going deeper (rule 5), mint the missing versions (rule 1) and take the leases (rule 4).
        try {
          await (request.kind === 'get' ? takeVersionsForGet(tier, missed) : leaseToLoad(tier, missed));
          goBelowOrReread(tier, missed);
        } catch (error) {
          this.#failTier(tier, missed, error as TidemarkError, completions);
        }
      } else if (state.name === 'waiting') {
        await this.#sleep(group);
      } else if (state.name === 'missing' && group.every(mayWaitForUnleasedLoad)) {
        completions.push(this.#loadWithoutLeases(group, false));
      } else if (lookups.some(isWaiting)) {
        // The lookups that wait for a lease must go on polling, so the load gets a loop of its own.
        completions.push(this.#lookUp(group));
      } else {
        // Step 5: no tier had these keys. Take the expected tags' versions (rule 11), and call the loader.
        // A `get` has no loader, and ends as absent.
        for (const lookup of group) {
          lookup.state = RUNNING;
          sharedLookups.begin(lookup);
        }
        if (request.loader) await load(tiers, loaders, group);
        else for (const lookup of group) conclude(lookup, { kind: 'absent', stamps: lookup.stamps });
        // Step 6: swap each lease for the value, deepest tier first (rule 4).
        // This is the body of `#commit`. Calling that would cost each miss two more promises.
        this.#wakeSharers(group, await commitAll(tiers, group.map(commitOf)));
      }
    }
    if (completions.length > 0) await Promise.all(completions);
    return lookups.map(resultOf);
  }

  /**
   * Step 3: take the step that the table in `decide.ts` gives each key. Work that ends a lookup goes to `completions`.
   * Returns the lookups that need this tier's versions or lease before they go deeper.
   */
  #decide(tier: Tier, group: Lookup[], views: SlotView[], completions: Promise<unknown>[]): Missed[] {
    const { runtime, leaseKeeper, sharedLookups } = this.#parts;
    const ended: Lookup[] = [];
    const missed: Missed[] = [];

    for (let i = 0; i < group.length; i++) {
      const lookup = group[i];
      const view = views[i];
      const newer = view.hit ? undefined : sharedLookups.newerThanFirstRead(lookup, view.moment);
      const step = decideAtTier(factsOf(leaseKeeper, tier, lookup, view, newer));
      rememberView(lookup, tier, view, step);
      const outcome = this.#outcomeWithoutLoad(tier, lookup, view, step);
      if (outcome) {
        conclude(lookup, outcome, step === 'serve' ? view.value : undefined);
        ended.push(lookup);
      } else if (step === 'share') {
        const leader = newer ?? leaseKeeper.holderOf(view.lease as StoredLease, tier);
        completions.push(this.#share(lookup, leader as LeaseHolder));
      } else {
        // The lookup has work of its own to do, which later calls can share.
        if (lookup.workMoment === 0) sharedLookups.begin(lookup);
        if (step === 'wait') lookup.state = { name: 'waiting', depth: tier.depth };
        else if (step === 'skipTier') goBelow(tier, lookup);
        else missed.push({ holder: lookup, view, step });
        if (view.error) runtime.monitor.report(view.error);
      }
    }
    if (ended.length > 0) completions.push(this.#commit(ended));
    return missed;
  }

  /** The outcome of a lookup that ends in this tier, if it does. */
  #outcomeWithoutLoad(tier: Tier, { request, key }: Lookup, view: SlotView, step: Step): Outcome | undefined {
    const { outer, loader, scope } = request;
    const recursion = outer && loader && !view.hit && recursionError(outer, tier.runtime, scope, key);
    if (recursion || step === 'fail')
      return { kind: 'failed', error: recursion || view.error, isFromLoader: false };
    if (step === 'abandonRefresh') return RETRY;
    if (step === 'retryWithTags')
      return { kind: 'retry', tags: (view.hit ? view.validEntry : view.lease)?.tags };
    if (step !== 'serve') return undefined;
    const isRefreshing = this.#parts.leaseKeeper.seemsAlive(view.lease, tier);
    return { kind: 'hit', entry: view.validEntry as StoredEntry, tier, isRefreshing };
  }

  /** Rule 9: a tier that fails to give versions or leases counts as one whose read failed. */
  #failTier(tier: Tier, missed: Missed[], error: TidemarkError, completions: Promise<unknown>[]): void {
    const lookups = missed.map(({ holder }) => holder);
    const views = missed.map(({ view }) => failedView(view.slot, error, view.moment));
    this.#decide(tier, lookups, views, completions);
  }

  /** Rule 4: wait for another holder's lease, and then read the same tier again. */
  async #sleep(waiting: Lookup[]): Promise<void> {
    await LeaseWait.sleep(
      this.#parts.runtime,
      waiting.map(({ wait }) => wait as LeaseWait),
    );
    for (const lookup of waiting) {
      this.#parts.sharedLookups.begin(lookup);
      lookup.state = { name: 'reading', depth: (lookup.state as State & { name: 'waiting' }).depth };
    }
  }

  /** Rule 7: wait for `leader`, and reuse its outcome. The leader is a newer lookup, or holds a lease that this call saw to be valid. */
  async #share(lookup: Lookup, leader: LeaseHolder): Promise<void> {
    lookup.state = RUNNING;
    // The leader may have to wait in a deeper tier. Pass on how many holders this call has waited for, without the
    // leader itself, so that the limit on holders covers all tiers.
    if (lookup.wait && isLookup(leader)) {
      leader.wait ??= new LeaseWait();
      leader.wait.holders = Math.max(leader.wait.holders, lookup.wait.holders - 1);
    }
    // The leader's `#wakeSharers` ends this wait.
    await this.#parts.leaseKeeper.ended(leader);
    // The holder of a lease may be a `set`, which has no outcome to share. The key is then read again.
    const outcome = isLookup(leader) && leader.state.name === 'done' ? leader.state.result.outcome : RETRY;
    conclude(lookup, outcome).isShared = true;
    await this.#commit([lookup]);
  }

  /** Without a lease, as during an outage, the second table in `decide.ts` says which lookups call the loader. */
  async #loadWithoutLeases(missing: Lookup[], hasWaited: boolean): Promise<unknown> {
    for (const lookup of missing) lookup.state = RUNNING;
    const { runtime, sharedLookups, leaseKeeper } = this.#parts;
    const running = missing.map((lookup) => sharedLookups.unleasedLoadFor(lookup));
    const steps = running.map((each) => decideWithoutLease(each?.age, hasWaited));
    if (steps.includes('wait')) {
      const older = running.flatMap((each, i) =>
        each && steps[i] === 'wait' ? leaseKeeper.ended(each.other) : [],
      );
      await runtime.timers.within(missing[0].request.outer ? SHORT_WAIT : Infinity, Promise.all(older));
      return this.#loadWithoutLeases(missing, true);
    }
    const sharing = running.map(
      (each, i) => each && steps[i] === 'share' && this.#share(missing[i], each.other),
    );
    const leaders = missing.filter((_, i) => steps[i] === 'load');
    for (const lookup of leaders) {
      lookup.state = CLEARED_TO_LOAD;
      sharedLookups.unleased.set(lookup.slot, lookup);
    }
    return Promise.all([...sharing, this.#lookUp(leaders)]);
  }

  /** Step 6 for lookups that call no loader: promote a hit to the nearer tiers, or else release the leases. */
  async #commit(done: Lookup[]): Promise<void> {
    this.#wakeSharers(done, await commitAll(this.#parts.tiers, done.map(commitOf)));
  }

  /** Every lookup ends here. It has given up its leases before its caller, or any call that shares it, hears the outcome. */
  #wakeSharers(done: Lookup[], commitErrors: TidemarkError[]): void {
    for (const error of commitErrors) this.#parts.runtime.monitor.report(error);
    for (const lookup of done) this.#parts.sharedLookups.end(lookup);
  }

  /** Step 7: give the caller its own copy of each value, or throw. */
  answer<T>(request: Request, results: readonly Result[], finish: Finish<T>): T | Promise<T> {
    if (!results.every(hasOwnValue)) return this.#copyOrRetry(request, results).then(finish);
    this.#record(request, results);
    return finish(results.map(({ value }) => value));
  }

  async #copyOrRetry(request: Request, results: readonly Result[]): Promise<unknown[]> {
    const { runtime, tiers } = this.#parts;
    // Rule 7 once more: a shared outcome is of no use to a call that began too late for it.
    const { unusable, mustLoadAlone } = await copySharedValues(runtime, request, results);
    const usable = results.filter((result) => !unusable.has(result));
    const failures = usable.filter(({ outcome }) => outcome.kind === 'failed');
    const failure = failures.length > 0 ? await serveStaleOnError(tiers, request, failures) : undefined;
    this.#record(request, usable);
    if (failure) throw failure.error;

    // The unusable keys are read again, in one call for each set of tags that was found.
    const byTags = groupBy(unusable, ({ outcome }) =>
      JSON.stringify((outcome.kind === 'retry' && outcome.tags) || []),
    );
    const retries = [...byTags].map(async ([tags, group]) => {
      const again = revised(tiers, request, request.loader ? 'load' : 'get', JSON.parse(tags));
      again.retry = mustLoadAlone ? 'alone' : (request.retry ?? 'again');
      const values = await this.read(
        again,
        group.map(({ key }) => key),
        allValues,
      );
      for (const [i, result] of group.entries()) result.value = values[i];
    });
    if (retries.length > 0) await Promise.all(retries);
    return results.map(({ value }) => value);
  }

  #record(request: Request, results: readonly Result[]): void {
    const expiredKeys = recordResults(this.#parts.runtime, request, results);
    if (expiredKeys.length > 0) this.#refreshes.start(request, expiredKeys);
  }
}

/** After step 4. A load that lost its swap to another writer reads this tier again, unless it keeps losing. */
function goBelowOrReread(tier: Tier, missed: Missed[]): void {
  for (const { holder: lookup } of missed) {
    const hasLost = lookup.request.kind !== 'get' && !lookup.leases[tier.depth];
    if (hasLost) lookup.leaseRetries++;
    if (!hasLost || lookup.leaseRetries % LEASE_ATTEMPTS === 0) goBelow(tier, lookup);
  }
}

function slotOf({ slot }: Lookup): string {
  return slot;
}
