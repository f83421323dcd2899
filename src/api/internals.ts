// The inner interface: all that streams, the integrations and the command may use of a cache, besides its public methods.

import { type Listed, TierInspector, type TierView } from '../core/inspect/tier-inspector';
import { READS_NO_CACHE, type Timed } from '../core/loader/call';
import type { InnerContext, Loader } from '../core/loader/context';
import { isInsideInheritingLoader, propagateTags } from '../core/loader/inheritance';
import { runningLoads } from '../core/loader/nesting';
import { refuseResult } from '../core/loader/unstorable';
import { firstValue } from '../core/read/get-or-load';
import type { Mode } from '../core/runtime/bypass';
import type { Deadlines } from '../core/runtime/deadlines';
import type { Runtime } from '../core/runtime/runtime';
import { lifeOf, type Policy } from '../core/slot/entry';
import { namespaceTargets } from '../core/tier/retry-queue';
import { SharedFlags } from '../core/tier/shared-flags';
import { kindOf, TidemarkError } from '../errors';
import { type Scope, versionKey } from '../format/keys';
import { innermostOpen } from '../util/scoped-context';
import { sharedByCopies } from '../util/shared-by-copies';
import { NEVER_WAITS, readThrough, requestFor } from './calls';
import { Handle } from './namespace';
import type { LoadOptions, OverwriteOptions } from './options';
import type { HandleParts } from './parts';
import { narrow } from './scopes';
import type { Cache, Namespace, SetItem } from './types';

export type { InnerContext, Listed, Policy, TierInspector, TierView, Timed };
export { lifeOf, NEVER_WAITS, narrow, READS_NO_CACHE, refuseResult };

/** True if the caller runs inside a loader that inherits tags, of whichever cache. */
export function isInsideAnyInheritingLoader(): boolean {
  for (let load = runningLoads.current(); load; load = innermostOpen(load.parent))
    if (load.inherited) return true;
  return false;
}

/** The rows that a write has changed. */
export interface RowInvalidation {
  /** Their namespaces. */
  readonly rows: readonly string[];
  /** True for a table's namespace if those are all of the table's rows that changed. */
  hasNamedRows(namespace: string): boolean;
}

const NO_ROWS: RowInvalidation = { rows: [], hasNamedRows: () => false };

type InnerLoader = (context: InnerContext) => unknown;

/** A read-through call whose options have been checked. */
interface PreparedRead {
  policy: Policy;
  /** A stored value counts as a miss if `usable` returns false for it. */
  getOrLoad(key: string, loader: InnerLoader, usable: (value: unknown) => boolean): Promise<unknown>;
  /** Calls the loader under the load timeout, and touches no storage. */
  loadUncached(key: string, loader: InnerLoader): Promise<unknown>;
}

export interface Internals {
  /** Settings, timers, counters and the background pool. */
  runtime: Runtime;
  /** Times out work that makes no progress within `loadTimeout`. */
  deadlines: Deadlines<Timed>;
  /** Looks into the tiers, and changes nothing. */
  inspector: TierInspector;
  flags: SharedFlags;
  /** True if a delete can reach other processes' memory. */
  hasBus: boolean;
  /** True if every tier can list its keys. */
  canList: boolean;
  /** Invalidates at once, whatever bypass or transaction the caller is in, and counts nothing. A failure goes to `onError`. */
  invalidateQuietly(namespaces: readonly string[]): Promise<void>;
  /** The same for a flag. It is not repeated after `replicaLag`, when the flag may have been set again. */
  clearFlag(name: string): Promise<void>;
  /**
   * `cache.invalidate`, whose failure rejects whatever `failedInvalidation` is. With `changed`, it spares the queries on
   * other rows of the tables whose changed rows are named.
   */
  invalidate(namespaces: readonly string[], changed?: RowInvalidation): Promise<void>;
  /** The number of deletes that wait for a retry. */
  pendingDeletes(): number;
  /**
   * Adds these namespaces to the enclosing loaders that inherit tags. For a caller that reads data without the cache.
   */
  dependOn(namespaces: readonly string[]): void;
  /** Stops the enclosing loaders that inherit tags from storing their results. For a caller whose reads are unknown. */
  dependOnUnknown(): void;
  /** True if the caller runs inside a loader of this cache that inherits tags. */
  isInheriting(): boolean;
  /** The bypass or transaction that the calling code runs in, if any. Throws once the cache is closed. */
  mode(): Mode | undefined;
  prepareRead(scope: Scope, options: LoadOptions | undefined): PreparedRead;
  /** `handle.setMany`, which resolves with the keys that it did not store. */
  store(handle: Namespace, items: readonly SetItem[], options?: OverwriteOptions): Promise<string[]>;
  /** Makes a new handle's `get` and `set` fence only each other. */
  keepMissesApart(handle: Namespace): Namespace;
  /**
   * Like `cache.transaction`, but its deletes do not wait for a transaction around it. With `mustReject`, their
   * failure rejects whatever `failedInvalidation` is.
   */
  commitAlone<T>(work: () => Promise<T>, mustReject: boolean): Promise<T>;
  closeWithCache(part: { close(): Promise<void> }): void;
}

const registry = sharedByCopies('internals.3', () => new WeakMap<object, Internals>());

export function internalsOf(cache: Cache, where: string): Internals {
  const internals = registry.get(cache);
  if (internals) return internals;
  throw new TidemarkError(
    'INVALID_ARGUMENT',
    `${where} needs what createCache() returned, not ${kindOf(cache)}.`,
  );
}

export function registerInternals(
  cache: Cache,
  parts: HandleParts,
  closeWithCache: Internals['closeWithCache'],
): void {
  const { runtime, loaders, transactions, invalidator } = parts;
  const { prefix } = runtime.settings;
  registry.set(cache, {
    runtime,
    deadlines: loaders.deadlines,
    inspector: new TierInspector(parts.tiers, parts.leaseKeeper),
    flags: new SharedFlags(parts.tiers),
    hasBus: invalidator.hasBus,
    canList: parts.tiers.every(({ storage }) => storage.list),
    invalidateQuietly: (names) =>
      invalidator
        .invalidate(namespaceTargets(prefix, [...new Set(names)]))
        .catch((error: TidemarkError) => runtime.monitor.report(error)),
    clearFlag: (name) =>
      invalidator
        .invalidateOnce(namespaceTargets(prefix, [name]))
        .catch((error: TidemarkError) => runtime.monitor.report(error)),
    invalidate(names, changed = NO_ROWS): Promise<void> {
      const exact = [...names.filter((name) => changed.hasNamedRows(name)), ...changed.rows];
      const whole = names.filter((name) => !changed.hasNamedRows(name));
      const targets = [
        ...exact.map((name) => ({ key: versionKey(prefix, name) })),
        ...namespaceTargets(prefix, whole),
      ];
      return transactions.delete({ targets, names }, true);
    },
    pendingDeletes: () => parts.tiers[0].retryQueue.size,
    dependOn: (names) => propagateTags(runningLoads.current(), runtime, names),
    dependOnUnknown: () => propagateTags(runningLoads.current(), runtime, [], -Infinity),
    isInheriting: () => isInsideInheritingLoader(runningLoads.current(), runtime),
    mode: () => transactions.mode(),
    commitAlone: async (work, mustReject) => transactions.run(work, { commitsAlone: true, mustReject }),
    store: Handle.store,
    keepMissesApart: Handle.keepMissesApart,
    closeWithCache,
    prepareRead(scope, options): PreparedRead {
      const request = requestFor(parts, scope, 'load', options, { one: () => undefined });
      const requestWith = (loader: InnerLoader): typeof request => ({
        ...request,
        loader: { one: loader as Loader<unknown> },
      });
      return {
        policy: request.policy,
        getOrLoad: (key, loader, usable) =>
          readThrough(parts, { ...requestWith(loader), usable }, [key], firstValue, options?.signal),
        loadUncached: (key, loader) => loaders.loadUncached(requestWith(loader), [key]).then(firstValue),
      };
    },
  });
}
