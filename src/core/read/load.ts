// Calls the loader for the keys that no tier had, and turns its results into entries.
import { TidemarkError } from '../../errors';
import type { Entry } from '../../format/record';
import { MAX_NAMESPACES } from '../../input/names';
import { LoaderCall } from '../loader/call';
import type { EntryContext } from '../loader/context';
import type { Loaders } from '../loader/loaders';
import { refuseResult } from '../loader/unstorable';
import { makeEntry } from '../slot/entry';
import type { Tier } from '../tier/tier';
import { type ExpectedVersions, takeExpectedTags } from './expected-tags';
import { conclude, freshSince, type Loaded, type Lookup, resultOf } from './lookup';

/** Concludes each lookup with its value or the loader's error. Never rejects. */
export function load(tiers: readonly Tier[], loaders: Loaders, lookups: readonly Lookup[]): Promise<void> {
  const taking = takeExpectedTags(tiers, lookups);
  return taking
    ? taking.then((versions) => callLoader(loaders, lookups, versions))
    : callLoader(loaders, lookups, []);
}

function callLoader(
  loaders: Loaders,
  lookups: readonly Lookup[],
  tagVersions: readonly (ExpectedVersions | undefined)[],
): Promise<void> {
  const call = new LoaderCall(loaders, lookups[0].request, lookups);
  const { clock, values, settings } = call.runtime;
  const createdAt = clock.now();
  // Rule 5: the loader's own reads start at the deepest tier that its result goes to.
  for (const { leases } of lookups)
    call.firstDepth = Math.max(call.firstDepth, leases.findLastIndex(Boolean));

  return new Promise((resolve) =>
    call.run((failure) => {
      if (failure) {
        concludeFailed(call, lookups, failure.error);
        return resolve();
      }
      for (let i = 0; i < lookups.length; i++)
        concludeLoaded(call, lookups[i], call.contexts[i], createdAt, tagVersions[i]);
      if (!settings.compression) return resolve();
      const payloads = lookups.map(
        (lookup) => ((resultOf(lookup).outcome as Loaded).content as Entry | undefined)?.payload,
      );
      resolve(values.compress(payloads)?.catch((error) => concludeFailed(call, lookups, error)));
    }),
  );
}

function concludeFailed(call: LoaderCall, lookups: readonly Lookup[], error: unknown): void {
  for (const [i, lookup] of lookups.entries()) {
    const tags = allTags(lookup, call.contexts[i].tags, call.inherited);
    conclude(lookup, {
      kind: 'failed',
      error,
      isFromLoader: true,
      tags,
      lastSharingMoment: lastSharingMoment(lookup, tags),
    });
  }
}

function concludeLoaded(
  call: LoaderCall,
  lookup: Lookup,
  context: EntryContext,
  createdAt: number,
  tagVersions: ExpectedVersions | undefined,
): void {
  const { runtime, inherited } = call;
  const { policy, scope, kind, tags: namedTags } = lookup.request;
  const renewed = context.isUnmodified ? lookup.renewable : undefined;
  // A result that may be built from the expired entry depends on all that the entry did.
  const basis = context.isUnmodified || context.hasReadPrevious ? lookup.renewable : undefined;
  const value = renewed ? undefined : context.value;
  const trustUntil = Math.min(call.trustUntil, basis?.tier.mayLag ? basis.entry.keepUntil : Infinity);
  const tags = allTags(lookup, context.tags, inherited, basis?.entry.tags);
  const hasDiscoveredTags = tags.length > namedTags.length;
  const hasTooManyTags = scope.namespaces.length + tags.length > MAX_NAMESPACES;
  const expiresBy = inherited?.expiresAt ?? Infinity;
  const isSkipped = context.skipped || hasTooManyTags || expiresBy === -Infinity;
  const ttl = context.ttl ?? renewed?.entry.ttl;
  if (hasTooManyTags && !context.skipped) runtime.monitor.report(tooManyTags());
  if (hasDiscoveredTags && !hasTooManyTags) runtime.knownTags.set(lookup.slot, tags);
  else if (lookup.expectedTags) runtime.knownTags.delete(lookup.slot);

  let entry: Entry | undefined;
  try {
    // Without a `negativeTtl`, the entry for `undefined` has no life, and so is not stored.
    entry = makeEntry(runtime, policy, {
      payload: value === undefined ? renewed?.entry.payload : runtime.values.encode(value),
      tags,
      createdAt,
      ttl,
      etag: context.newEtag ?? renewed?.entry.etag,
      maxAt: renewed?.entry.maxAt,
      expiresBy,
      isNeededAfterExpiry: hasDiscoveredTags || context.hasReadPrevious,
    });
  } catch (refusal) {
    const error = isSkipped ? undefined : refuseResult(runtime, policy, refusal as TidemarkError);
    if (error) {
      conclude(lookup, { kind: 'failed', error, isFromLoader: false });
      return;
    }
  }
  // A refresh leaves the entry that is being served, rather than put a hint in its place.
  const keepsPrevious = kind === 'refresh' && !hasVersionsOf(lookup, tags, tagVersions);
  // For entries that inherit from this one. A result of `undefined` that is not stored does not limit them.
  let expiresAt = entry ? entry.expiresAt : createdAt + (ttl ?? policy.ttl);
  if (entry?.ttl === 0) expiresAt = Infinity;
  const outcome: Loaded = {
    kind: 'loaded',
    entry: context.isWithheld ? undefined : entry,
    content: isSkipped || !entry ? 'nothing' : keepsPrevious ? 'restore' : entry,
    tagVersions,
    trustUntil,
    expiresAt: isSkipped ? -Infinity : expiresAt,
    lastSharingMoment: lastSharingMoment(lookup, tags),
  };
  conclude(lookup, outcome, value);
}

function lastSharingMoment(lookup: Lookup, tags: readonly string[]): number {
  return tags.length > lookup.request.tags.length ? freshSince(lookup) : Infinity;
}

/** True if a version of each tag was taken before the load, in each tier where the lookup has a lease. */
function hasVersionsOf(
  { request, leases }: Lookup,
  tags: readonly string[],
  taken: ExpectedVersions = [],
): boolean {
  return tags.every(
    (tag) => request.tags.includes(tag) || leases.every((lease, depth) => !lease || taken[depth]?.has(tag)),
  );
}

/** The call's tags together with those that the load found. */
function allTags({ request }: Lookup, ...found: (Iterable<string> | undefined)[]): readonly string[] {
  if (!found.some(Boolean)) return request.tags;
  const tags = new Set([...request.tags, ...found.flatMap((names = []) => [...names])]);
  for (const name of request.scope.namespaces) tags.delete(name);
  return [...tags].sort();
}

function tooManyTags(): TidemarkError {
  return new TidemarkError(
    'INVALID_NAMESPACE',
    `A result was returned and not cached, since it depends on more than ${MAX_NAMESPACES} namespaces and tags. Use fewer, broader ones. With inheritTags, each plain key that the loader read counts as one.`,
  );
}
