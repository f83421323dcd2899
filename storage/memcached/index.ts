import type { ConnectionOptions } from 'node:tls';
import { crc32 } from 'node:zlib';
import { recreatable } from '../../src/contract/recreate';
import type { Storage, StorageItem, StorageSwap } from '../../src/contract/storage';
import { closedError, TidemarkError } from '../../src/errors';
import { parseAddress } from '../../src/input/address';
import { checkOptions, oneOf, optionalText } from '../../src/input/options';
import { type BatchItem, keyOf, splitByServer, withKey } from '../sharding';
import { BinaryConnection, serversOf } from './binary';
import { get, remove, set, swap } from './commands';
import { type Connection, nameOf, type Operation, type Server } from './connection';
import { wireKey } from './keys';
import { resolveTls } from './socket';
import { TextClient } from './text-client';

/** Options of `memcached()`. */
export interface MemcachedOptions {
  /**
   * The servers, each as `host[:port]`, in an array or separated by commas. The default port is 11211. Every
   * process needs the same addresses, in any order.
   */
  servers: string | readonly string[];
  /**
   * The wire protocol. `'text'` is for proxies and services that lack the binary one, and takes no credentials.
   * Default: `'binary'`.
   */
  protocol?: 'binary' | 'text';
  /** The SASL user name, for servers whose address has no credentials. Default: none. */
  username?: string;
  /** The SASL password, for servers whose address has no credentials. Default: none. */
  password?: string;
  /**
   * Connects over TLS: `true`, or options for `tls.connect()`. Each server's host is its `servername`, unless you
   * set one. Default: `false`.
   */
  tls?: boolean | ConnectionOptions;
}

/** A memjs client. Only its servers and credentials are used, on connections of Tidemark's own. */
export interface MemjsClient {
  /** The client's servers, whose addresses and credentials Tidemark copies. */
  servers: readonly unknown[];
  /** Closes the memjs client. Tidemark never calls it. */
  close(): void;
}

interface Shard {
  name: string;
  server: Server;
  seed: number;
  connection?: Connection;
  /** The traffic of the server's earlier connections, so that its progress does not fall on a reconnection. */
  pastTraffic: number;
}

/** A storage on one or more memcached servers. It connects on first use. */
export function memcached(target: string | readonly string[] | MemcachedOptions | MemjsClient): Storage {
  const { listed, tls, isText } = resolveTarget(target);
  // Duplicates can be dropped without moving any key: the hashing always picks a server's first listing.
  const names = [...new Set(listed.map(nameOf))];
  const shards = names.map((name): Shard => {
    const server = listed.find((each) => nameOf(each) === name) as Server;
    return { name, server, seed: crc32(`${server.host}:${server.port}`), pastTraffic: 0 };
  });
  const shardsByName = new Map(shards.map((shard) => [shard.name, [shard]]));
  let closed = false;

  function connect(shard: Shard): Connection {
    if (closed) throw closedError();
    const old = shard.connection;
    if (old && !old.broken) return old;
    shard.connection = new (isText ? TextClient : BinaryConnection)(shard.server, tls);
    shard.pastTraffic += old?.traffic ?? 0;
    return shard.connection;
  }

  function shardsOf(server: string | undefined): readonly Shard[] {
    const named = server === undefined || shards.length === 1 ? shards : shardsByName.get(server);
    if (named) return named;
    throw new TidemarkError('INVALID_ARGUMENT', `The server must be one of ${names.join(', ')}.`);
  }

  async function establish(named: readonly Shard[]): Promise<void> {
    await Promise.all(named.map(async (shard) => connect(shard).connecting));
  }

  /** Runs `operation` on each server, with that server's share of the items. */
  async function runBatch<In extends BatchItem, Out>(
    items: readonly In[],
    operation: Operation<In, Out>,
  ): Promise<Out[]> {
    if (items.length === 0) return [];
    const sent = items.map((item) => withKey(item, wireKey(keyOf(item))));
    if (shards.length === 1) return connect(shards[0]).run(operation, sent);
    return splitByServer(
      sent,
      (key) => shardOf(key, shards),
      (shard, share) => connect(shard).run(operation, share),
    );
  }

  const storage: Storage = {
    name: 'memcached',
    get scattered(): boolean {
      return shards.length > 1 || (shards[0].connection?.mayBeProxy ?? isText);
    },
    ...(shards.length > 1 && {
      keyServers: { of: (key: string) => shardOf(wireKey(key), shards).name, names: () => names },
    }),
    getMany: (keys: readonly string[]) => runBatch(keys, get),
    swapMany: (swaps: readonly StorageSwap[]) => runBatch(swaps, swap),
    async setMany(items: readonly StorageItem[]): Promise<void> {
      await runBatch(items, set);
    },
    async deleteMany(keys: readonly string[]): Promise<void> {
      await runBatch(keys, remove);
    },
    async ping(server?: string): Promise<void> {
      await Promise.all(shardsOf(server).map(async (shard) => connect(shard).ping()));
    },
    pendingConnection(server?: string): Promise<void> | undefined {
      const named = shardsOf(server);
      return named.every(isReady) ? undefined : establish(named);
    },
    serverProgress: (server?: string): number =>
      shardsOf(server).reduce((sum, shard) => sum + shard.pastTraffic + (shard.connection?.traffic ?? 0), 0),
    reset(server?: string): void {
      for (const { connection } of shardsOf(server)) connection?.reset();
    },
    async close(): Promise<void> {
      closed = true;
      for (const { connection } of shards) connection?.destroy('the storage was closed');
    },
  };
  return recreatable(() => memcached(target), storage);
}

function isReady({ connection }: Shard): boolean {
  return connection !== undefined && !connection.broken && !connection.connecting;
}

function resolveTarget(target: unknown): { listed: Server[]; tls?: ConnectionOptions; isText: boolean } {
  const clientServers = serversOf(target);
  if (clientServers) return { listed: clientServers, isText: false };
  const isOptions =
    typeof target === 'object' && target !== null && !Array.isArray(target) && !(target instanceof URL);
  if (isOptions) checkOptions(target, ['servers', 'protocol', 'username', 'password', 'tls'], 'memcached()');
  const options = (isOptions ? target : { servers: target }) as MemcachedOptions;
  const { protocol = 'binary' } = options;
  const isText = oneOf(protocol, ['binary', 'text'], 'protocol') === 'text';
  const listed = resolveServers(options);
  if (isText && listed.some(({ username }) => username)) {
    throw new TidemarkError(
      'INVALID_OPTION',
      "memcached's text protocol has no SASL. Remove the user name and password, or `protocol: 'text'`.",
    );
  }
  return { listed, tls: resolveTls(options.tls), isText };
}

function resolveServers(options: MemcachedOptions): Server[] {
  const { servers } = options;
  const items = typeof servers === 'string' ? servers.split(',') : servers;
  const list = Array.isArray(items)
    ? items.filter((item) => typeof item !== 'string' || item.trim() !== '')
    : [];
  // With no item left, `parseAddress` says what is wrong with the whole.
  return (list.length > 0 ? list : [typeof servers === 'string' ? '' : servers]).map((text) => {
    const { host, port, path, query, ...given } = parseAddress(text, ['memcached', 'memcache'], 11211);
    const username = given.username ?? optionalText(options.username, 'username');
    const password = given.password ?? optionalText(options.password, 'password');
    if (path !== '' || query.size > 0)
      throw new TidemarkError(
        'INVALID_ADDRESS',
        'A memcached address has nothing after its port. Remove the path or query.',
      );
    if (!username !== !password) {
      throw new TidemarkError(
        'INVALID_ADDRESS',
        'memcached needs both a user name and a password, or neither. Write a comma in a password as %2C.',
      );
    }
    return { host, port, username, password };
  });
}

/** Rendezvous hashing: the order of the servers does not matter, and a new server takes only its share of the keys. */
function shardOf(key: string, shards: readonly Shard[]): Shard {
  const sum = crc32(key);
  let best = shards[0];
  let highest = -1;
  for (const shard of shards) {
    let score = Math.imul(sum ^ shard.seed, 0x85ebca6b);
    score = Math.imul(score ^ (score >>> 15), 0xc2b2ae35);
    score = (score ^ (score >>> 16)) >>> 0;
    if (score > highest) [best, highest] = [shard, score];
  }
  return best;
}
