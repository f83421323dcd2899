// Names the entries of each cached method, so that two instances share results only if they are sure to be alike.
// Two providers of one class may be on different databases, so the name has the module, and a singleton's token.
// Any other instance may also hold a user or a tenant, so the method's own `key` has to tell those instances apart.
import type { ModulesContainer } from '@nestjs/core';
import { TidemarkError } from '../../errors';

type Module = NonNullable<ReturnType<ModulesContainer['get']>>;
/** Nest's record of a provider, a controller, or an enhancer such as a guard. */
export type Provider = NonNullable<ReturnType<Module['providers']['get']>>;

/** A method with `@Cached`. */
export interface CachedMethod {
  /** The prototype that declares the method. */
  prototype: object;
  /** The option `name`, or its default. */
  name: string;
  hasKey: boolean;
}

export function* providersIn(modules: ModulesContainer): Generator<Provider> {
  for (const { providers, controllers, injectables, middlewares } of modules.values()) {
    for (const group of [providers, controllers, injectables, middlewares])
      for (const provider of group.values()) if (!provider.isAlias) yield provider;
  }
}

/** The names that are in use in one application. */
export class EntryNames {
  readonly #modules: ModulesContainer;
  readonly #users = new Map<string, { method: CachedMethod; owner: unknown }>();

  constructor(modules: ModulesContainer) {
    this.#modules = modules;
  }

  /** For an instance's first call, which can come before the application has started, or from a module loaded later. */
  nameFor(method: CachedMethod, instance: object, moduleRef: unknown): string {
    let module: Module | undefined;
    for (const provider of providersIn(this.#modules)) {
      if (provider.instance === instance) return this.claim(method, instance, provider.host, provider);
      // Each module has a ModuleRef of its own among its providers.
      if (moduleRef && provider.instance === moduleRef) module ??= provider.host;
    }
    return this.claim(method, instance, module, undefined);
  }

  /** Returns the start of the method's keys on this instance, or throws if its results could reach the wrong caller. */
  claim(
    method: CachedMethod,
    instance: object,
    module: Module | undefined,
    singleton: Provider | undefined,
  ): string {
    const prototype: object = Object.getPrototypeOf(instance);
    const type = prototype.constructor;
    if (!singleton && !method.hasKey) {
      throw new TidemarkError(
        'INVALID_OPTION',
        `${type.name} is not a singleton: it is request-scoped or transient, or depends on a request-scoped provider. So ${method.name} could return one user's or tenant's result to another. Give @Cached a "key" with all that the result depends on, such as key(id) { return [this.tenant, id]; }, or key: (...args) => args if that is only the arguments.`,
      );
    }
    const name = [
      module?.name,
      singleton && singleton.token !== type && tokenName(singleton.token),
      // Subclasses of one base repository read different tables.
      prototype !== method.prototype && type.name,
      method.name,
    ]
      .filter(Boolean)
      .join(':');

    const owner = method.hasKey ? prototype : instance;
    const first = this.#users.get(name) ?? { method, owner };
    this.#users.set(name, first);
    if (first.method === method && first.owner === owner) return name;
    const fix =
      first.method === method
        ? 'Provide each under a token of its own, or give @Cached a "key" that includes what differs between them'
        : 'Give one of them another "name" in @Cached';
    throw new TidemarkError(
      'INVALID_OPTION',
      `Two cached methods are named ${JSON.stringify(name)}, and would return each other's results. ${fix}.`,
    );
  }
}

function tokenName(token: Provider['token']): string {
  return typeof token === 'function' ? token.name : String(token);
}
