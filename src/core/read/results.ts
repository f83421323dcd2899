// What is left to do for a caller once its lookups have ended.
import { Inflating, Unreadable } from '../../codec/values';
import { NO_TAGS, type StoredEntry } from '../../format/record';
import { propagateTags } from '../loader/inheritance';
import { trustOnlyUntil } from '../loader/nesting';
import type { Runtime } from '../runtime/runtime';
import { queryFor } from '../slot/view';
import type { Tier } from '../tier/tier';
import { type Found, findEntries } from './find';
import type { Outcome, Result } from './lookup';
import { loadFailed } from './refresh';
import type { Request } from './request';

type Failure = Outcome & { kind: 'failed' };

export function hasOwnValue({ outcome, value }: Result): boolean {
  return value !== undefined || outcome.kind === 'absent';
}

/**
 * Decodes a value for each result that has none of its own: a shared one, or a renewal by ETag. Resolves with the
 * results that are of no use to this caller. `mustLoadAlone` is set if a shared value could not be copied.
 */
export async function copySharedValues(
  { values, clock }: Runtime,
  request: Request,
  results: readonly Result[],
): Promise<{ unusable: Set<Result>; mustLoadAlone: boolean }> {
  const unusable = new Set<Result>();
  let mustLoadAlone = false;
  for (const result of results) {
    const { outcome, isShared } = result;
    const isTooLate =
      isShared && 'lastSharingMoment' in outcome && request.moment > (outcome.lastSharingMoment ?? Infinity);
    if (outcome.kind === 'retry' || isTooLate) unusable.add(result);
    if (outcome.kind !== 'hit' && outcome.kind !== 'loaded') continue;
    if (isShared || (result.value === undefined && outcome.entry)) {
      result.value = outcome.entry ? values.decode(outcome.entry.payload) : new Unreadable('');
      if (result.value instanceof Inflating) [result.value] = await result.value.done;
    }
    const isTooOld = isShared && outcome.kind === 'hit' && !request.accepts?.(outcome.entry, clock.now());
    if (result.value instanceof Unreadable || isTooOld) unusable.add(result);
    mustLoadAlone ||= result.value instanceof Unreadable;
  }
  return { unusable, mustLoadAlone };
}

/**
 * `staleIfError`: turns failed results into hits on expired entries. It reads those afresh, so that an entry which
 * was invalidated during the failed load is not served. Resolves with a failure that it cannot cover, if any.
 */
export async function serveStaleOnError(
  tiers: readonly Tier[],
  { scope, tags, policy, kind }: Request,
  failed: readonly Result[],
): Promise<Failure | undefined> {
  const failures = failed.map(({ outcome }) => outcome as Failure);
  if (kind !== 'load' || policy.staleIfError === 0 || !failures.every(({ isFromLoader }) => isFromLoader))
    return failures[0];
  const accepts = (entry: StoredEntry, now: number): boolean => now < entry.expiresAt + policy.staleIfError;
  const keys = failed.map(({ key }) => key);
  const found = await findEntries(tiers, queryFor(scope, accepts, tags), keys);
  if (found.includes(undefined)) return failures[found.indexOf(undefined)];
  for (const [i, result] of failed.entries()) {
    const { tier, entry, value } = found[i] as Found;
    result.outcome = { kind: 'hit', entry, tier, isRefreshing: true };
    result.value = value;
  }
  tiers[0].runtime.monitor.report(loadFailed(failures[0].error));
  return undefined;
}

/**
 * Counts hits and misses, and tells the loader around the call what it now depends on. Returns the keys that were
 * served after expiry and that nobody is refreshing yet.
 */
export function recordResults(runtime: Runtime, request: Request, results: readonly Result[]): string[] {
  const { kind, scope, policy, outer } = request;
  const servesExpired = kind === 'load' && (policy.staleWhileRevalidate > 0 || policy.staleIfError > 0);
  const expiredKeys: string[] = [];
  for (const { key, outcome, reason } of results) {
    if (outer) tellOuterLoader(runtime, request, outcome);
    if (outcome.kind === 'hit') {
      const isExpired = servesExpired && runtime.clock.now() >= outcome.entry.expiresAt;
      outcome.tier.countHit(key, scope.namespaces, isExpired, !outcome.entry.payload);
      if (isExpired && !outcome.isRefreshing) expiredKeys.push(key);
    } else runtime.monitor.countMiss(key, scope.namespaces, kind === 'bypass' ? 'bypassed' : reason);
    if (outcome.kind === 'absent') request.onMiss?.(key, outcome.stamps);
  }
  return expiredKeys;
}

function tellOuterLoader(runtime: Runtime, { outer }: Request, outcome: Outcome): void {
  if (outcome.kind === 'hit') {
    if (outcome.tier.mayLag) trustOnlyUntil(outer, outcome.entry.keepUntil);
    propagateTags(outer, runtime, outcome.entry.tags, outcome.entry.expiresAt);
  } else if (outcome.kind === 'loaded') {
    trustOnlyUntil(outer, outcome.trustUntil);
    propagateTags(outer, runtime, outcome.entry?.tags ?? NO_TAGS, outcome.expiresAt);
  } else if (outcome.kind === 'failed') propagateTags(outer, runtime, outcome.tags ?? NO_TAGS);
}
