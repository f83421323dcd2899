import { internalsOf } from '../../api/internals';
import type { Cache } from '../../api/types';
import { TidemarkError } from '../../errors';
import { checkNamespace } from '../../input/names';
import { checkArray } from '../../input/options';
import { applicationOf } from './injection';
import { type AsyncMethodDecorator, type Method, methodLabel, replaceMethod } from './methods';
import { rxjs } from './peers';
import { sendsResponse } from './route-metadata';

/**
 * Invalidates namespaces after a provider's async method, and before the method's caller goes on. It does so also if
 * the method throws, since the method may have written. The method runs as in `cache.transaction`, so its own reads skip
 * the cache. Put this decorator above any that opens a database transaction.
 *
 * @param namespaces A list, or a function that gets the method's arguments, and the provider as `this`.
 */
export function Invalidates<This extends object, Args extends unknown[]>(
  namespaces: NoInfer<readonly string[] | ((this: This, ...args: Args) => readonly string[])>,
): AsyncMethodDecorator<This, Args, unknown> {
  if (typeof namespaces !== 'function') checkNamespaces(namespaces);
  return (prototype, property, descriptor): void => {
    const label = methodLabel('@Invalidates', prototype, property, descriptor);
    if (sendsResponse(prototype, property)) {
      const message = `${label} uses @Res() or @Next(), so it would answer before the invalidation. Use @Res({ passthrough: true }) and return the body, or put @Invalidates on the method that writes.`;
      throw new TidemarkError('UNSUPPORTED', message);
    }
    replaceMethod(
      prototype,
      descriptor,
      (original): Method =>
        async function (...args): Promise<unknown> {
          const getNames = (): readonly string[] =>
            typeof namespaces === 'function' ? namespaces.apply(this as This, args as Args) : namespaces;
          const result = await runAndInvalidate(applicationOf(this, label).cache, getNames, () =>
            original.apply(this, args),
          );
          if (!rxjs().isObservable(result)) return result;
          const message = `${label} returned an Observable, whose work would start after the invalidation. Return lastValueFrom(observable).`;
          throw new TidemarkError('UNSUPPORTED', message);
        },
    );
  };
}

function runAndInvalidate(
  cache: Cache,
  getNames: () => readonly string[],
  method: () => unknown,
): Promise<unknown> {
  /** Inside the transaction, this only records the names. */
  async function invalidateAtEnd(): Promise<void> {
    const names = getNames();
    checkNamespaces(names);
    if (names.length > 0) await cache.invalidate(names);
  }

  // An enclosing transaction must not hold these deletes back: the caller may rely on them as soon as the method resolves.
  return internalsOf(cache, '@Invalidates').commitAlone(async () => {
    // Before the method, so that a bad name is refused while nothing is written.
    await invalidateAtEnd();
    try {
      return await method();
    } finally {
      // The method may have changed its arguments, as when it moves a user to another team. If it has left them unusable,
      // as TypeORM's `remove` does with the id, the names from before are the right ones.
      await invalidateAtEnd().catch(() => undefined);
    }
  }, false);
}

function checkNamespaces(names: readonly string[]): void {
  checkArray(names, 'The namespaces of @Invalidates');
  for (const name of names) checkNamespace(name);
}
