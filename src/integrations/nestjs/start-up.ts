// Goes through an application's providers when it starts, so that a wrong set-up fails then and not at a first request.
import type { ModulesContainer } from '@nestjs/core';
import { TidemarkError } from '../../errors';
import { cachedMethodsOf } from './cached';
import { requireVary } from './cached-route';
import { type Registration, registrationsIn } from './entry-names';
import { type Application, customInstances, lacksInjection, TIDEMARK_CACHE } from './injection';

/** Returns the instances that it has added to `customInstances`. It adds none if it throws. */
export function prepareProviders(modules: ModulesContainer, application: Application): object[] {
  const seen = new Set<object>();
  const custom: object[] = [];
  for (const registration of registrationsIn(modules.values())) {
    const { provider } = registration;
    // For a provider that is not a singleton, this is an empty object of its class.
    const instance: unknown = provider.instance;
    if (typeof instance !== 'object' || instance === null || seen.has(instance)) continue;
    seen.add(instance);
    check(registration, instance, application);
    if (provider.isNotMetatype && lacksInjection(instance)) custom.push(instance);
  }
  application.entryNames.noteStart();
  for (const instance of custom) customInstances.set(instance, application);
  return custom;
}

function check(registration: Registration, instance: object, { cache, entryNames }: Application): void {
  const { provider, module } = registration;
  if (provider.token === TIDEMARK_CACHE && instance !== cache) {
    throw new TidemarkError(
      'INVALID_OPTION',
      "TidemarkModule is imported twice, and one cache would not see the other's invalidations. Import it only in the root module: it is global.",
    );
  }
  if (customInstances.has(instance) && customInstances.get(instance)?.cache !== cache) {
    throw new TidemarkError(
      'UNSUPPORTED',
      `Two running applications share the instance of the provider ${String(provider.name)}, so its methods cannot tell which cache to use. Close the first application, or create the instance in useFactory.`,
    );
  }
  const isSingleton = provider.isDependencyTreeStatic() && !provider.isTransient;
  if (isSingleton) entryNames.noteSingleton(instance, registration);
  for (const method of cachedMethodsOf(instance)) {
    if (isSingleton) entryNames.claimSingleton(method, instance, registration);
    else entryNames.claimScoped(method, instance, module);
  }
  if (!isSingleton) requireVary(Object.getPrototypeOf(instance));
}
