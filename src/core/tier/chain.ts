import type { Storage } from '../../contract/storage';
import { type Duration, parseDuration } from '../../input/duration';
import { checkOptions, hasMethods, invalidOption } from '../../input/options';

/** One tier of a chain: a storage, alone or with options. */
export type ChainLink =
  | Storage
  | {
      /** The storage of this tier. */
      storage: Storage;
      /**
       * The longest that an entry stays in this tier. Default: `'10s'` for a local tier, such as memory, in front
       * of a shared one. Otherwise there is no limit.
       */
      ttl?: Duration;
      /** How long this tier may send nothing before a call to it fails. Default: the cache's `timeout`. */
      timeout?: Duration;
    };

/** Several storages in order, as `chain` returns them, for the `storage` option of `createCache`. */
export interface Chain {
  /** The tiers, from the nearest to the deepest. */
  readonly links: readonly ChainLink[];
}

/** A chain link with its defaults filled in. */
export interface TierConfig {
  name: string;
  storage: Storage;
  ttlCap: number;
  /** True for a local tier in front of a shared one. Its TTL cap bounds how late it learns of a delete. */
  mayLag: boolean;
  timeout: number | undefined;
}

/** The longest that another instance's memory can lag when no bus reaches it. */
const LOCAL_CAP = 10_000;

/**
 * Combines storages into tiers, nearest first, as in `chain(memory(), redis(url))`. Reads go from the nearest tier
 * to the deepest. Writes and deletes go the other way.
 */
export function chain(...links: ChainLink[]): Chain {
  resolveTiers({ links });
  return { links };
}

export function resolveTiers(source: Storage | Chain): TierConfig[] {
  const given = !isStorage(source) && Array.isArray(source?.links) ? source.links : [source as Storage];
  if (given.length === 0) throw invalidOption('A chain', 'given at least one storage');
  const links = given.map((link) => {
    if (isStorage(link)) return { storage: link };
    if (!isStorage(link?.storage)) {
      throw invalidOption(
        'A storage',
        'an object with getMany, setMany and deleteMany, such as memory() returns',
      );
    }
    checkOptions(link, ['storage', 'ttl', 'timeout'], 'a chain link');
    return link;
  });
  const storages = links.map((link) => link.storage);
  if (new Set(storages).size < storages.length)
    throw invalidOption('Each tier of a chain', 'a storage of its own');

  const names = storages.map((storage) => storage.name ?? 'storage');
  return links.map(({ storage, ttl, timeout }, depth) => {
    const mayLag = Boolean(storage.local) && storages.slice(depth).some((deeper) => !deeper.local);
    const usualCap = mayLag ? LOCAL_CAP : Infinity;
    const name = names[depth];
    return {
      name: names.indexOf(name) === names.lastIndexOf(name) ? name : `${name}-${depth + 1}`,
      storage,
      mayLag,
      ttlCap: ttl === undefined ? usualCap : parseDuration(ttl, "A chain link's ttl"),
      timeout: timeout === undefined ? undefined : parseDuration(timeout, "A chain link's timeout"),
    };
  });
}

export function isStorage(value: unknown): value is Storage {
  return hasMethods(value, 'getMany', 'setMany', 'deleteMany');
}
