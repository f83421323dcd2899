// Goes through an application's providers when it starts: gives the cache to those that Nest did not construct, and
// refuses cached methods that would return each other's results.
import type { DiscoveryService } from '@nestjs/core';
import type { Cache } from '../../api/types';
import { TidemarkError } from '../../errors';
import { type CachedMethod, cachedMethodsOf, entryName } from './cached';
import { customProviders, lacksInjectedCache } from './injection';

/** Gives the cache to the instances from `useFactory` and `useValue`, and returns them. */
export function connectCustomProviders(discovery: DiscoveryService, cache: Cache): object[] {
  const connected: object[] = [];
  for (const { instance, isAlias, isNotMetatype, name } of discovery.getProviders()) {
    if (isAlias || !isNotMetatype || !isObject(instance) || !lacksInjectedCache(instance)) continue;
    const otherCache = customProviders.get(instance)?.cache;
    if (otherCache === cache) continue;
    if (otherCache) {
      throw new TidemarkError(
        'UNSUPPORTED',
        `Two running applications share the instance of the provider ${String(name)}, so its methods cannot tell which cache to use. Close the first application, or create the instance in useFactory.`,
      );
    }
    customProviders.set(instance, { cache, token: String(name) });
    connected.push(instance);
  }
  return connected;
}

/** It checks at the start, because at a first call another process may already have stored the other method's result. */
export function refuseNameClashes(discovery: DiscoveryService): void {
  const owners = new Map<string, { method: CachedMethod; owner: unknown }>();
  const instances = [...discovery.getProviders(), ...discovery.getControllers()].map(
    ({ instance }) => instance,
  );
  for (const instance of instances.filter(isObject)) {
    // Instances that Nest constructs from one class are alike, but those from factories may not be.
    const owner: unknown = customProviders.has(instance) ? instance : Object.getPrototypeOf(instance);
    for (const method of cachedMethodsOf(instance)) {
      const name = entryName(method, instance);
      const first = owners.get(name) ?? { method, owner };
      owners.set(name, first);
      if (first.method === method && first.owner === owner) continue;
      throw new TidemarkError(
        'INVALID_OPTION',
        `Two cached methods are named ${JSON.stringify(name)}, and would return each other's results. Give one of them another "name" in @Cached, or rename its class or its provider's token.`,
      );
    }
  }
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}
