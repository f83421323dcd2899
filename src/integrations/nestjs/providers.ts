// Goes through an application's providers when it starts. It refuses set-ups in which one caller would get another's
// results. At a first call that would be too late, since another process may already have stored such a result.
import type { DiscoveryService } from '@nestjs/core';
import type { Cache } from '../../api/types';
import { TidemarkError } from '../../errors';
import { type CachedMethod, cachedMethodsOf, entryName, nameClash } from './cached';
import { lacksInjectedCache, specialInstances, TIDEMARK_CACHE } from './injection';

/** Nest's record of a provider or a controller, with an instance that is an object. */
type Provider = ReturnType<DiscoveryService['getProviders']>[number] & { instance: object };

/** Returns the instances that it has added to `specialInstances`. */
export function prepareProviders(discovery: DiscoveryService, cache: Cache): object[] {
  const providers = [...discovery.getProviders(), ...discovery.getControllers()].filter(
    ({ instance, isAlias }) => !isAlias && typeof instance === 'object' && instance !== null,
  );
  if (providers.some(({ token, instance }) => token === TIDEMARK_CACHE && instance !== cache)) {
    throw new TidemarkError(
      'INVALID_OPTION',
      "TidemarkModule is imported twice, and one cache would not see the other's invalidations. Import it only in the root module: it is global.",
    );
  }
  const singletons = providers.filter(isSingleton);
  const special = singletons.filter((provider) => isSpecial(provider, singletons));
  for (const provider of providers) if (!isSingleton(provider)) requireKeys(provider);
  for (const provider of special) register(provider, cache);
  refuseNameClashes(providers);
  return special.map(({ instance }) => instance);
}

function isSingleton(provider: Provider): boolean {
  return provider.isDependencyTreeStatic() && !provider.isTransient;
}

/** True if Nest did not construct the instance, or has constructed another of its class, perhaps on another database. */
function isSpecial({ instance, isNotMetatype }: Provider, singletons: readonly Provider[]): boolean {
  if (isNotMetatype && lacksInjectedCache(instance)) return true;
  const prototype: unknown = Object.getPrototypeOf(instance);
  return (
    cachedMethodsOf(instance).length > 0 &&
    singletons.some(
      (other) => other.instance !== instance && Object.getPrototypeOf(other.instance) === prototype,
    )
  );
}

function register({ instance, host, name }: Provider, cache: Cache): void {
  const known = specialInstances.get(instance);
  if (!known) specialInstances.set(instance, { cache, provider: `${host?.name}/${String(name)}` });
  else if (known.cache !== cache) {
    throw new TidemarkError(
      'UNSUPPORTED',
      `Two running applications share the instance of the provider ${String(name)}, so its methods cannot tell which cache to use. Close the first application, or create the instance in useFactory.`,
    );
  }
}

/** Nest makes many instances of such a provider, and only the application knows what differs between them. */
function requireKeys({ instance, isTransient }: Provider): void {
  const method = cachedMethodsOf(instance).find(({ hasKey }) => !hasKey);
  if (!method) return;
  const scope = isTransient ? 'is transient' : 'is request-scoped, or depends on a provider that is';
  throw new TidemarkError(
    'INVALID_OPTION',
    `${instance.constructor.name} ${scope}, so ${method.name} could return one user's or tenant's result to another. Give @Cached a "key" with all that the result depends on, such as key(id) { return [this.tenant, id]; }, or key: (...args) => args if that is only the arguments.`,
  );
}

function refuseNameClashes(providers: readonly Provider[]): void {
  const owners = new Map<string, { method: CachedMethod; owner: unknown }>();
  for (const { instance } of providers) {
    const owner: unknown = specialInstances.has(instance) ? instance : Object.getPrototypeOf(instance);
    for (const method of cachedMethodsOf(instance)) {
      const name = entryName(method, instance);
      const first = owners.get(name) ?? { method, owner };
      if (first.method !== method || first.owner !== owner) throw nameClash(name);
      owners.set(name, first);
    }
  }
}
