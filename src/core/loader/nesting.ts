// Tracks which loader a call comes from. What a loader reads from the cache becomes part of its result.

import { TidemarkError } from '../../errors';
import type { Scope } from '../../format/keys';
import { type Frame, innermostOpen, ScopedContext } from '../../util/scoped-context';
import { sharedByCopies } from '../../util/shared-by-copies';
import type { Runtime } from '../runtime/runtime';
import type { DiscoveredTags } from './discovered-tags';

export interface RunningLoad extends Frame<RunningLoad> {
  /** Identifies the cache that runs the loader. */
  runtime: Runtime;
  scope: Scope;
  /** The deepest tier that its result goes to, which is where its own reads start. */
  firstDepth: number;
  /** The earliest end of the copies that it has read from lagging tiers. */
  trustUntil: number;
  /** Set if its entries inherit from what it reads. */
  inherited: DiscoveredTags | undefined;
  isLoading(key: string): boolean;
}

export const runningLoads: ScopedContext<RunningLoad> = sharedByCopies(
  'runningLoads.1',
  () => new ScopedContext(),
);

/**
 * Rule 5: the tier at which a read from inside `outer` starts. A delete reaches the nearer tiers later. What the
 * loader read there could be stored in a deeper tier, under versions that are already new.
 */
export function firstDepthInside(
  outer: RunningLoad | undefined,
  runtime: Runtime,
  tierCount: number,
): number {
  if (!outer || runtime.settings.nearestOnly) return 0;
  return outer.runtime === runtime ? outer.firstDepth : tierCount - 1;
}

/** Tells the loader around a call that it has read a copy which may be stale, and which ends at `until`. */
export function trustOnlyUntil(outer: RunningLoad | undefined, until: number): void {
  if (outer) outer.trustUntil = Math.min(outer.trustUntil, until);
}

/** Returns an error if a loader around the call is loading this very key, and so would wait for itself. */
export function recursionError(
  outer: RunningLoad | undefined,
  runtime: Runtime,
  scope: Scope,
  key: string,
): TidemarkError | undefined {
  for (let load = innermostOpen(outer); load; load = innermostOpen(load.parent)) {
    if (load.runtime !== runtime || load.scope.start !== scope.start || !load.isLoading(key)) continue;
    return new TidemarkError(
      'RECURSIVE_LOAD',
      'A loader asked for the key that it is loading, and would wait for itself. Query the source directly.',
    );
  }
  return undefined;
}
