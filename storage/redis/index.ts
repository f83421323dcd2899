import { wrapping } from '../../src/contract/hints';
import { recreatable } from '../../src/contract/recreate';
import type { Storage, StorageItem, StorageSwap } from '../../src/contract/storage';
import type { Duration } from '../../src/input/duration';
import { invalidOption } from '../../src/input/options';
import { type Backend, ClusterRouter } from './cluster';
import { get, remove, write } from './commands';
import { RedisConnection } from './connection';
import { list } from './listing';
import { type RedisClient, type RedisConnectionOptions, resolveSource } from './options';
import { RoleCheck } from './role';
import { createConfirmer, type WaitOptions } from './wait';

export { type RedisBusOptions, redisBus } from './bus';
export type { RedisClient, RedisConnectionOptions } from './options';

/** Options of `redis()`. */
export interface RedisOptions extends RedisConnectionOptions {
  /** Makes each delete wait for Redis replicas, and fail unless enough of them confirm it in time. Default: off. */
  wait?: {
    /** How many replicas must confirm each delete. */
    replicas: number;
    /** How long to wait for the replicas. Keep it below the cache's `timeout`. Default: `'250ms'`. */
    timeout?: Duration;
  };
  /**
   * Set it for a proxy in front of several shards, such as twemproxy. Each command then has one key, and keys
   * cannot be listed. Default: `false`.
   */
  proxy?: boolean;
}

/**
 * A storage on Redis, Redis Cluster or Sentinel. It takes a URL, options or an ioredis client, and connects on
 * first use.
 *
 * @example
 * const cache = createCache({ storage: redis('redis://localhost:6379') });
 */
export function redis(target: string | RedisOptions | RedisClient, options: RedisOptions = {}): Storage {
  const { source, own } = resolveSource<RedisOptions>(target, options, ['wait', 'proxy'], 'redis()');
  if (source.proxy && own.wait !== undefined)
    throw invalidOption('wait', 'left out with proxy, which cannot reach the replicas of each shard');
  const backend = source.cluster
    ? new ClusterRouter(source, source.cluster)
    : new RedisConnection(source, { role: new RoleCheck() });

  const storage: Storage = {
    name: 'redis',
    ...((source.cluster || source.proxy) && { scattered: true }),
    ...(backend instanceof ClusterRouter && {
      keyServers: { of: (key: string) => backend.primaryOf(key), names: () => backend.names() },
    }),
    getMany: (keys: readonly string[]) => backend.runBatch(keys, get),
    swapMany: (swaps: readonly StorageSwap[]) => backend.runBatch(swaps, write),
    async setMany(items: readonly StorageItem[]): Promise<void> {
      const writes = items.map((item) => ({ ...item, expected: 'anything' as const }));
      await backend.runBatch(writes, write);
    },
    async deleteMany(keys: readonly string[]): Promise<void> {
      await backend.runBatch(keys, remove);
    },
    ...(!source.proxy && { list: (prefix: string) => list(backend, prefix) }),
    pendingConnection: (server?: string) => backend.connect(server),
    serverProgress: (server?: string) => backend.progress(server),
    ping: (server?: string) => backend.ping(server),
    reset: (server?: string) => backend.reset(server),
    close: async () => backend.close(),
  };
  const result = own.wait === undefined ? storage : withConfirmedDeletes(storage, backend, own.wait);
  wrapping.add(result);
  return recreatable(() => redis(target, options), result);
}

function withConfirmedDeletes(storage: Storage, backend: Backend, wait: WaitOptions): Storage {
  const replicas = createConfirmer(backend, wait);
  // Confirming a delete writes a marker key, which an ACL allows only under the cache's prefix. The cache reads
  // or scans before it asks for a confirmation, so the latest key or prefix shows which prefix to use.
  let sample = 'tidemark:';
  return {
    ...storage,
    getMany(keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
      sample = keys[0] ?? sample;
      return storage.getMany(keys);
    },
    list(prefix: string): AsyncIterable<string[]> {
      sample = prefix || sample;
      return list(backend, prefix);
    },
    deleteMany(keys: readonly string[]): Promise<void> {
      sample = keys[0] ?? sample;
      return replicas.remove(keys);
    },
    confirmDeletes: () => replicas.confirm(sample),
  };
}
