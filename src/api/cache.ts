import type { Storage } from '../contract/storage';
import { kindOf, TidemarkError } from '../errors';
import { keyRanges, Scope, versionKey } from '../format/keys';
import { flatten, keyList, type Names, namespaceList } from '../input/names';
import { checkFunction, invalidOption } from '../input/options';
import { Core } from '../protocol/core';
import { requireListing } from '../protocol/survey';
import type { Clock } from '../runtime/clock';
import type { CacheEvent } from '../runtime/events';
import { resolveLinks } from '../tier/chain';
import { Handle, refuseNames } from './namespace';
import { type CacheOptions, DEFAULT_POLICY, resolvePolicy, resolveSettings } from './options';
import type { Cache, PingResult, Stats } from './types';

export function buildCache(options: CacheOptions, defaultStorage: (clock: Clock) => Storage): Cache {
  const settings = resolveSettings(options);
  const policy = resolvePolicy(DEFAULT_POLICY, options);
  const links = resolveLinks(
    options.storage === undefined ? defaultStorage(settings.clock) : options.storage,
  );
  if (options.bus && links.some(({ storage }) => storage.local && !storage.list)) {
    throw invalidOption(
      'A local storage',
      'able to list its keys, so that it can be emptied after the bus was down',
    );
  }
  const core = new Core(settings, policy, links, options.bus);
  const cache = new RootHandle(core, new Scope(settings.prefix, []));
  cores.set(cache, core);
  return cache;
}

const cores = new WeakMap<object, Core>();

/** The inside of a cache, for the integrations in this package. */
export function coreOf(cache: Cache, where: string): Core {
  const core = cores.get(cache);
  if (core) return core;
  throw new TidemarkError(
    'INVALID_ARGUMENT',
    `${where} needs what createCache() returned, not ${kindOf(cache)}.`,
  );
}

/** The handle for plain keys, with the methods that concern the whole cache. */
class RootHandle extends Handle implements Cache {
  readonly #core: Core;
  readonly #scope: Scope;

  constructor(core: Core, scope: Scope) {
    super(core, scope);
    this.#core = core;
    this.#scope = scope;
  }

  override async delete(...names: Names): Promise<void> {
    const scope = this.#scope;
    const list = keyList(flatten(names));
    const targets = list.flatMap((name) => [
      { key: versionKey(scope.prefix, name) },
      { key: scope.slot(name) },
    ]);
    await this.#core.drop({ targets, names: list });
  }

  async invalidate(...namespaces: Names): Promise<void> {
    const names = [...namespaceList(namespaces, 'invalidate')];
    await this.#core.drop({
      targets: names.map((name) => ({ key: versionKey(this.#scope.prefix, name) })),
      names,
    });
  }

  async transaction<T>(fn: () => T | PromiseLike<T>): Promise<T> {
    checkFunction(fn, 'The argument of transaction');
    this.#core.mode();
    return this.#core.transactions.run(fn);
  }

  subscribe(listener: (event: CacheEvent) => void): () => void {
    checkFunction(listener, 'The listener');
    return this.#core.runtime.monitor.subscribe(listener);
  }

  override async clear(...unexpected: never[]): Promise<void> {
    refuseNames(unexpected);
    requireListing(this.#core, 'clear()');
    const targets = keyRanges(this.#scope.prefix).map((key) => ({ key, range: true }));
    await this.#core.drop({ targets, names: ['*'] });
  }

  async ping(): Promise<PingResult[]> {
    if (this.#core.mode() === 'all') return [];
    return Promise.all(
      this.#core.tiers.map(async ({ name, port }): Promise<PingResult> => {
        const start = performance.now();
        const failure = await port.ping().then(
          () => undefined,
          (error: Error) => ({ error }),
        );
        return { tier: name, ok: !failure, latency: performance.now() - start, ...failure };
      }),
    );
  }

  stats(): Stats {
    const { runtime, tiers, ledger } = this.#core;
    const stats: Stats = {
      ...runtime.monitor.counts,
      tierErrors: 0,
      pendingInvalidations: ledger.size,
      evictions: 0,
      entries: 0,
      bytes: 0,
      tiers: [],
    };
    for (const { name, hits, promotions, port, storage, cutOff } of tiers) {
      const { errors, down } = port.guard;
      const usage = storage.usage?.();
      stats.tiers.push({ name, hits, promotions, errors, available: !down && !cutOff });
      stats.tierErrors += errors;
      stats.evictions += usage?.evictions ?? 0;
      stats.entries += usage?.entries ?? 0;
      stats.bytes += usage?.bytes ?? 0;
    }
    return stats;
  }

  close(): Promise<void> {
    return this.#core.close();
  }
}
