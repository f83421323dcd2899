// How a decorated method finds its application. That is recorded for each instance, and never for a class, because
// several applications in one process share their classes.
import type { Cache } from '../../api/types';
import { TidemarkError } from '../../errors';
import type { EntryNames } from './entry-names';
import { nestCommon, nestCore } from './peers';

/** The injection token of the application's cache: `@Inject(TIDEMARK_CACHE) private readonly cache: Cache`. */
export const TIDEMARK_CACHE = 'TIDEMARK_CACHE';

const PROPERTY = Symbol('tidemark.application');
const MODULE_REF = Symbol('tidemark.moduleRef');

/** What the decorators need from one Nest application. The class is also its injection token. */
export class Application {
  readonly cache: Cache;
  readonly entryNames: EntryNames;

  constructor(cache: Cache, entryNames: EntryNames) {
    this.cache = cache;
    this.entryNames = entryNames;
  }
}

/** The instances from `useFactory` and `useValue`, into which Nest injects no property. */
export const customInstances: WeakMap<object, Application> = new WeakMap();

/** Makes Nest put the application into each instance that it creates of this class, whatever the provider's scope. */
export function injectApplication(prototype: object): void {
  if (PROPERTY in prototype) return;
  Object.defineProperty(prototype, PROPERTY, { value: undefined, writable: true });
  const { Inject, Optional } = nestCommon();
  Inject(Application)(prototype, PROPERTY);
  // Optional, so that a missing module gets the error of `applicationOf`, which names the fix.
  Optional()(prototype, PROPERTY);
  Inject(nestCore().ModuleRef)(prototype, MODULE_REF);
}

/** The `ModuleRef` of the module in which Nest constructed this instance. */
export function moduleRefOf(instance: object): object | undefined {
  return Reflect.get(instance, MODULE_REF);
}

/** True for an instance of a decorated class into which Nest has injected nothing. */
export function lacksInjection(instance: object): boolean {
  // The prototype is asked first, since a provider may be a Proxy that throws outside a request.
  const prototype: object | null = Object.getPrototypeOf(instance);
  return prototype !== null && PROPERTY in prototype && !Object.hasOwn(instance, PROPERTY);
}

/** `method` names the caller, for the error. */
export function applicationOf(instance: object | undefined, method: string): Application {
  const application: unknown = instance && (Reflect.get(instance, PROPERTY) ?? customInstances.get(instance));
  // A testing module's `useMocker` injects a mock for whatever nothing provides.
  if (application instanceof Application) return application;
  throw new TidemarkError(
    'UNSUPPORTED',
    `${method} has no cache. Import TidemarkModule.forRoot() in your root or testing module, and call the method on an instance that Nest has made: not one from "new", and not from its constructor. An instance from useFactory or useValue gets its cache in app.init(), so it must be a singleton, and not in a lazily loaded module.`,
  );
}
