// Names the entries of each cached method, so that two instances share results only if they are sure to be alike.
// Two providers of one class may be on different databases, so the name has the module, and a singleton's token.
// Any other instance may also hold a user or a tenant, so the method's own `key` has to tell those instances apart.
import type { ModulesContainer } from '@nestjs/core';
import { TidemarkError } from '../../errors';
import { invalidOption } from '../../input/options';

type Module = NonNullable<ReturnType<ModulesContainer['get']>>;
/** Nest's record of a provider, a controller, a middleware, or an enhancer such as a guard. */
type Provider = NonNullable<ReturnType<Module['providers']['get']>>;

/** Nest keeps these apart in each module. A class that is in two of them has an instance in each. */
const GROUPS = ['providers', 'controllers', 'injectables', 'middlewares'] as const;

/** A provider, and where it is registered. */
export interface Registration {
  module: Module;
  group: (typeof GROUPS)[number];
  provider: Provider;
}

/** A method with `@Cached`. */
export interface CachedMethod {
  /** The prototype that declares the method. */
  prototype: object;
  property: string | symbol;
  /** The option `name`, or its default. */
  name: string;
  hasKey: boolean;
  instanceId: ((this: object) => unknown) | undefined;
}

/** What uses a name. `owner` is a singleton, or the module of the instances that Nest makes on demand. */
interface NameUse {
  method: CachedMethod;
  prototype: object;
  owner: object | undefined;
}

export function* registrationsIn(modules: Iterable<Module>): Generator<Registration> {
  for (const module of modules) {
    for (const group of GROUPS)
      for (const provider of module[group].values()) if (!provider.isAlias) yield { module, group, provider };
  }
}

/** The names that are in use in one application. */
export class EntryNames {
  readonly #modules: ModulesContainer;
  readonly #uses = new Map<string, NameUse>();
  readonly #singletons = new WeakMap<object, Registration>();
  /** The modules whose singletons have all been noted. A request-scoped provider would search them for each request. */
  #startedModules = new Set<Module>();
  readonly #modulesByRef = new WeakMap<object, Module | undefined>();

  constructor(modules: ModulesContainer) {
    this.#modules = modules;
  }

  noteSingleton(instance: object, registration: Registration): void {
    this.#singletons.set(instance, registration);
  }

  /** Call it once every singleton that exists has been noted. */
  noteStart(): void {
    this.#startedModules = new Set(this.#modules.values());
  }

  /** For an instance's first call, which can come before the application has started, or from a module loaded later. */
  nameFor(method: CachedMethod, instance: object, moduleRef: object | undefined): string {
    const registration = this.#singletons.get(instance) ?? this.#findInUnstartedModules(instance);
    const name = registration
      ? this.claimSingleton(method, instance, registration)
      : this.claimScoped(method, instance, moduleRef && this.#moduleOf(moduleRef));
    return name + idSuffix(method, instance);
  }

  /** Returns the start of the method's keys on a singleton, or throws if something else has that name. */
  claimSingleton(method: CachedMethod, instance: object, registration: Registration): string {
    const { module, group, provider } = registration;
    const prototype: object = Object.getPrototypeOf(instance);
    const token = provider.token !== prototype.constructor && tokenName(provider.token);
    const name = nameOf(method, prototype, module.name, group !== 'providers' && group, token);
    return this.#claim(name, { method, prototype, owner: instance });
  }

  /** The same for an instance that Nest makes on demand. */
  claimScoped(method: CachedMethod, instance: object, module: Module | undefined): string {
    const prototype: object = Object.getPrototypeOf(instance);
    if (!method.hasKey) {
      throw new TidemarkError(
        'INVALID_OPTION',
        `${prototype.constructor.name} is not a singleton: it is request-scoped or transient, or depends on a request-scoped provider. So ${method.name} could return one user's or tenant's result to another. Give @Cached a "key" with all that the result depends on, such as key(id) { return [this.tenant, id]; }, or key: (...args) => args if that is only the arguments.`,
      );
    }
    return this.#claim(nameOf(method, prototype, module?.name, 'scoped'), {
      method,
      prototype,
      owner: module,
    });
  }

  #claim(name: string, use: NameUse): string {
    const first = this.#uses.get(name) ?? use;
    this.#uses.set(name, first);
    const isSameMethod = first.method === use.method;
    // With an `instanceId`, the user has said which providers are alike.
    if (
      isSameMethod &&
      (use.method.instanceId || (first.prototype === use.prototype && first.owner === use.owner))
    )
      return name;
    const fix = isSameMethod
      ? 'Give @Cached an "instanceId" that tells their providers apart, such as instanceId() { return this.region; }. If the providers are alike, let it return a constant'
      : 'Give one of them another "name" in @Cached';
    throw new TidemarkError(
      'INVALID_OPTION',
      `Two cached methods are named ${JSON.stringify(name)}, and would return each other's results. ${fix}.`,
    );
  }

  #findInUnstartedModules(instance: object): Registration | undefined {
    const modules = [...this.#modules.values()].filter((module) => !this.#startedModules.has(module));
    for (const registration of registrationsIn(modules))
      if (registration.provider.instance === instance) return registration;
    return undefined;
  }

  /** Each module has a ModuleRef of its own among its providers. */
  #moduleOf(moduleRef: object): Module | undefined {
    if (!this.#modulesByRef.has(moduleRef)) {
      const all = [...registrationsIn(this.#modules.values())];
      this.#modulesByRef.set(moduleRef, all.find(({ provider }) => provider.instance === moduleRef)?.module);
    }
    return this.#modulesByRef.get(moduleRef);
  }
}

function nameOf(method: CachedMethod, prototype: object, ...place: (string | false | undefined)[]): string {
  // Subclasses of one base repository read different tables.
  const subclass = prototype !== method.prototype && prototype.constructor.name;
  return [...place, subclass, method.name].filter(Boolean).join(':');
}

function idSuffix({ instanceId, name }: CachedMethod, instance: object): string {
  if (!instanceId) return '';
  const id = instanceId.call(instance);
  if (typeof id !== 'string')
    throw invalidOption(`The instanceId of ${name}`, 'a function that returns text');
  return JSON.stringify([id]);
}

function tokenName(token: Provider['token']): string {
  // Nest adds a random id to APP_GUARD and the like. With it, no two processes would share an entry.
  return typeof token === 'function' ? token.name : String(token).replace(/ \(UUID: [^)]*\)$/, '');
}
