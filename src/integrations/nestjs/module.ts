import type {
  DynamicModule,
  FactoryProvider,
  ModuleMetadata,
  OnApplicationShutdown,
  OnModuleInit,
} from '@nestjs/common';
import type { ModulesContainer } from '@nestjs/core';
import type { CacheOptions } from '../../api/options';
import type { Cache } from '../../api/types';
import { recreate } from '../../contract/recreate';
import { type Chain, type ChainLink, isStorage } from '../../core/tier/chain';
import { TidemarkError } from '../../errors';
import { createCache } from '../../index';
import { checkFunction, checkOptions, invalidOption } from '../../input/options';
import { EntryNames } from './entry-names';
import { Application, customInstances, TIDEMARK_CACHE } from './injection';
import { nestCore } from './peers';
import { prepareProviders } from './start-up';

/** Options of `TidemarkModule.forRootAsync`. */
export interface TidemarkAsyncOptions {
  /** The modules that export the providers in `inject`. Default: none. */
  imports?: ModuleMetadata['imports'];
  /** The providers to pass to `useFactory`. Default: none. */
  inject?: FactoryProvider['inject'];
  /** Returns the options of `createCache`. It runs once for each application. */
  useFactory: FactoryProvider<CacheOptions>['useFactory'];
}

/** The caches to close on shutdown. A cache that a test has put in the place of one belongs to the test. */
const createdCaches = new WeakSet<Cache>();

/** Gives a NestJS application one cache, in every module, and closes the cache when the application shuts down. */
// biome-ignore lint/complexity/noStaticOnlyClass: Nest identifies a module by its class
export class TidemarkModule {
  /** Takes the options of `createCache`. Import it once, in the root module. */
  static forRoot(options: CacheOptions = {}): DynamicModule {
    // `forRoot` runs once, when its file is loaded, but tests create many applications from that one module.
    let isFirst = true;
    function useFactory(): CacheOptions {
      const own = isFirst ? options : withNewConnections(options);
      isFirst = false;
      return own;
    }
    return TidemarkModule.forRootAsync({ useFactory });
  }

  /** Like `forRoot`, for options that depend on other providers, such as your configuration. */
  static forRootAsync(options: TidemarkAsyncOptions): DynamicModule {
    checkOptions(options, ['useFactory', 'inject', 'imports'], 'forRootAsync()');
    const { imports = [], inject = [], useFactory } = options;
    checkFunction(useFactory, 'useFactory');
    const { ModulesContainer } = nestCore();

    async function createOwnCache(...injected: unknown[]): Promise<Cache> {
      const cacheOptions = await useFactory(...injected);
      // A factory without a `return` would otherwise give each process a memory cache of its own.
      if (!cacheOptions) throw invalidOption('The result of useFactory', 'the options of createCache');
      const cache = createCache(cacheOptions);
      createdCaches.add(cache);
      return cache;
    }
    return {
      module: TidemarkModule,
      global: true,
      imports,
      providers: [
        { provide: TIDEMARK_CACHE, inject, useFactory: createOwnCache },
        {
          provide: Application,
          inject: [TIDEMARK_CACHE, ModulesContainer],
          useFactory: (cache: Cache, modules: ModulesContainer) => new ApplicationWithHooks(cache, modules),
        },
      ],
      exports: [TIDEMARK_CACHE, Application],
    };
  }
}

class ApplicationWithHooks extends Application implements OnModuleInit, OnApplicationShutdown {
  readonly #modules: ModulesContainer;
  #customInstances: object[] = [];

  constructor(cache: Cache, modules: ModulesContainer) {
    super(cache, new EntryNames(modules));
    this.#modules = modules;
  }

  onModuleInit(): void {
    this.#customInstances = prepareProviders(this.#modules, this);
  }

  async onApplicationShutdown(): Promise<void> {
    // The next application may get the same instance from `useValue`.
    for (const instance of this.#customInstances) customInstances.delete(instance);
    if (createdCaches.has(this.cache)) await this.cache.close();
  }
}

/** The same options with storages and a bus of their own, since the first application closes the given ones. */
function withNewConnections(options: CacheOptions): CacheOptions {
  const { storage, bus } = options;
  const renewLink = (link: ChainLink): ChainLink =>
    isStorage(link) ? renew(link) : { ...link, storage: renew(link.storage) };
  const renewChain = ({ links }: Chain): Chain => ({ links: links.map(renewLink) });
  return {
    ...options,
    storage: storage && (isStorage(storage) ? renew(storage) : renewChain(storage)),
    bus: bus && renew(bus),
  };
}

function renew<Part extends { close?: unknown }>(part: Part): Part {
  const renewed = recreate(part) ?? (part.close ? undefined : part);
  if (renewed) return renewed;
  throw new TidemarkError(
    'INVALID_OPTION',
    'A second application uses the storage or bus that was given to TidemarkModule.forRoot(), and Tidemark cannot make another like it. Create it in the useFactory of forRootAsync().',
  );
}
