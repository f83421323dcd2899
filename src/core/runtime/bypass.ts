import { AsyncLocalStorage } from 'node:async_hooks';
import { isPromise } from 'node:util/types';
import { TidemarkError } from '../../errors';
import { checkFunction, hasMethods } from '../../input/options';
import { sharedByCopies } from '../../util/shared-by-copies';

/** `'read'` makes reads miss while writes go on. `'all'` skips every call to storage. */
export type BypassMode = 'read' | 'all';

/** What restricts the calling code's use of storage. */
export type Mode = BypassMode | 'transaction';

/** Made on first use, so that a process without bypasses pays nothing. */
const bypass = sharedByCopies('bypass', (): { scope?: AsyncLocalStorage<BypassMode> } => ({}));

/**
 * Runs `fn` with every cache bypassed, and returns its result. `'read'` makes reads miss while writes go on, and
 * `'all'` skips every call to storage. Code outside `fn` is unaffected.
 *
 * @example
 * const fresh = await withBypass('read', () => getUser(7));
 */
export function withBypass<T>(mode: BypassMode, fn: () => T): T {
  if (mode !== 'read' && mode !== 'all') {
    throw new TidemarkError('INVALID_ARGUMENT', "The mode of withBypass must be 'read' or 'all'.");
  }
  checkFunction(fn, 'The second argument of withBypass');
  bypass.scope ??= new AsyncLocalStorage();
  return bypass.scope.run(currentBypass() === 'all' ? 'all' : mode, () => {
    const result = fn();
    // A query builder does its work only when it is awaited, which would be outside the scope.
    return !isPromise(result) && hasMethods(result, 'then') ? (Promise.resolve(result) as T) : result;
  });
}

export function currentBypass(): BypassMode | undefined {
  return bypass.scope?.getStore();
}
