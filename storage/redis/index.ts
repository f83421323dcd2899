import type { Storage, StorageItem, StorageSwap } from '../../src/contract/storage';
import { type Duration, parseDuration } from '../../src/input/duration';
import { checkOptions, integer, invalidOption } from '../../src/input/options';
import { type Client, type RedisClient, type RedisConnectionOptions, resolveSource } from './client';
import { get, primaries, remove, scan, write } from './commands';
import { Session } from './session';

export { type RedisBusOptions, redisBus } from './bus';
export type { RedisClient, RedisConnectionOptions } from './client';

/** Options of `redis()`. */
export interface RedisOptions extends RedisConnectionOptions {
  /** A delete fails unless this many replicas confirm it within `timeout` (250 ms). Default: off. */
  wait?: { replicas: number; timeout?: Duration };
}

/** A storage on Redis, Redis Cluster or Sentinel. It connects on first use. */
export function redis(target: string | RedisOptions | RedisClient, options: RedisOptions = {}): Storage {
  const { source, own } = resolveSource<Pick<RedisOptions, 'wait'>>(target, options, ['wait'], 'redis()');
  const confirm = own.wait === undefined ? undefined : confirmation(own.wait);
  const session = new Session(source);

  return {
    name: 'redis',
    getMany: (keys: readonly string[]) => session.run((client) => get(client, keys)),
    swapMany: (swaps: readonly StorageSwap[]) => session.run((client) => write(client, swaps)),
    async setMany(items: readonly StorageItem[]): Promise<void> {
      const writes = items.map((item) => ({ ...item, expected: 'anything' as const }));
      await session.run((client) => write(client, writes));
    },
    deleteMany: (keys: readonly string[]) =>
      session.run(async (client) => {
        await remove(client, keys);
        await confirm?.(client);
      }),
    async *list(prefix: string): AsyncGenerator<string[]> {
      for (const node of await session.run(async (client) => primaries(client))) {
        let cursor = '0';
        do {
          const [next, keys] = await session.run((client) => scan(client, node, prefix, cursor));
          cursor = next;
          yield keys;
        } while (cursor !== '0');
      }
    },
    async ping(): Promise<void> {
      await session.run((client) => Promise.all(primaries(client).map((node) => node.ping())));
    },
    reset: () => session.reset(),
    close: async () => session.close(),
  };
}

function confirmation(wait: NonNullable<RedisOptions['wait']>): (client: Client) => Promise<void> {
  checkOptions(wait, ['replicas', 'timeout'], 'wait');
  const replicas = integer(wait.replicas, 'wait.replicas', 1);
  const timeout = parseDuration(wait.timeout ?? 250, 'wait.timeout');
  if (timeout === Infinity) throw invalidOption('wait.timeout', "shorter than the cache's timeout");
  return async (client: Client): Promise<void> => {
    const confirmed = Math.min(
      ...(await Promise.all(primaries(client).map((node) => node.wait(replicas, timeout)))),
    );
    if (confirmed < replicas)
      throw new Error(`Only ${confirmed} of ${replicas} replicas confirmed the delete.`);
  };
}
