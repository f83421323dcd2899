// Reads the arguments of `redis()` and `redisBus()`: an address, options or the user's client.
import { lookup } from 'node:dns';
import type { ConnectionOptions } from 'node:tls';
import type { Cluster, ClusterOptions, RedisOptions as IoOptions, Redis } from 'ioredis';
import { TidemarkError } from '../../src/errors';
import {
  checkOptions,
  hasMethods,
  integer,
  invalidOption,
  oneOf,
  optionalText,
} from '../../src/input/options';
import { redisAddress } from './address';
import { type ClientSource, clientFactory, createNodeClient, type Password } from './client';
import { type Endpoint, type NatMapper, natMapperOf } from './hash-slots';

/** Where Redis is and how to log in. Give one of `url`, `host`, `path`, `cluster` and `sentinels`. */
export interface RedisConnectionOptions {
  /** The server's address: `[redis[s]://][user:password@]host[:port][/db][?family=0]`, or a Unix socket's path. */
  url?: string;
  /** The server's host name or IP address. Default: `'127.0.0.1'`, if `port` is given. */
  host?: string;
  /** The port that goes with `host`. Default: 6379. */
  port?: number | string;
  /** A Unix socket's absolute path. */
  path?: string;
  /**
   * Resolves host names to IPv4 (4), IPv6 (6) or either (0). Default: the address's `family`, or else ioredis's
   * default.
   */
  family?: number;
  /** The addresses of some nodes of a Redis Cluster. The other nodes are discovered. */
  cluster?: readonly string[];
  /** The addresses of the sentinels, whose default port is 26379. Credentials in them are the sentinels' own. */
  sentinels?: readonly string[];
  /** The name under which the sentinels know the primary. Required with `sentinels`. */
  name?: string;
  /**
   * With `cluster` or `sentinels`: where to reach a node that announces an address which this process cannot reach,
   * as in `{ '10.0.0.5:6379': { host: 'localhost', port: 7001 } }`. Default: each address is used as it is.
   */
  natMap?:
    | Record<
        string,
        {
          /** The host at which this process reaches the node. */
          host: string;
          /** The port at which this process reaches the node. */
          port: number;
        }
      >
    | ((address: string) =>
        | {
            /** The host at which this process reaches the node. */
            host: string;
            /** The port at which this process reaches the node. */
            port: number;
          }
        | null
        | undefined);
  /** The ACL user to log in as. Default: the one in the server's address, if any. */
  username?: string;
  /**
   * The password, or a function that returns it for each new connection, as for a token that expires. Default: the
   * one in the server's address, if any.
   */
  password?: Password;
  /** The database number. It must be 0 with `cluster` or `proxy`. Default: the one in the address, or else 0. */
  db?: number | string;
  /**
   * Connects over TLS: `true`, or options for `tls.connect()`. Default: off, unless the address asks for it, as
   * `rediss://` does.
   */
  tls?: boolean | ConnectionOptions;
}

/** An ioredis 5 or 6 `Redis` or `Cluster`. */
export interface RedisClient {
  /** The state of the client's connection, such as `'ready'`. */
  readonly status: string;
  /** Makes a new client with the same settings. */
  duplicate(...args: never[]): unknown;
  /** Closes the client's connection. */
  disconnect(): void;
}

const CONNECTION_OPTIONS: readonly string[] = [
  ...['url', 'host', 'port', 'path', 'family', 'cluster', 'sentinels', 'name'],
  ...['username', 'password', 'db', 'tls', 'natMap'],
];

function isClient(target: unknown): target is Redis | Cluster {
  return hasMethods(target, 'duplicate', 'sendCommand');
}

/** Reads the two arguments of `redis()` or `redisBus()`. `ownNames` are its options besides the connection options. */
export function resolveSource<Own>(
  target: unknown,
  extra: RedisConnectionOptions & Own,
  ownNames: readonly string[],
  where: string,
): { source: ClientSource; own: Own } {
  const proxyOf = ({ proxy = false }: { proxy?: boolean }): boolean | undefined =>
    ownNames.includes('proxy') ? oneOf(proxy, [true, false], 'proxy') : undefined;
  // Clients of the package `redis` have the same methods as those of ioredis, but no `status`.
  if (hasMethods(target, 'sendCommand') && typeof (target as RedisClient).status !== 'string')
    throw new TidemarkError(
      'INVALID_OPTION',
      `${where} takes a client of ioredis, not of the package "redis". Pass the URL instead, or { cluster: [url] } for a cluster.`,
    );
  if (isClient(target)) {
    checkOptions(extra, ownNames, `${where} on your own client`);
    const proxy = proxyOf(extra as object);
    if (proxy && target.isCluster) throw invalidOption('proxy', 'left out with a cluster client');
    const source = target.isCluster ? fromCluster(target as Cluster) : fromClient(target as Redis, proxy);
    return { source, own: extra };
  }
  const known = [...CONNECTION_OPTIONS, ...ownNames];
  const isOptions = typeof target === 'object' && target !== null && !(target instanceof URL);
  if (isOptions) checkOptions(target, known, where);
  checkOptions(extra, known, where);
  const options = { ...(isOptions ? target : { url: target as string }), ...extra };
  return { source: fromOptions(options, isOptions, proxyOf(options as object)), own: options };
}

/**
 * Uses the user's client only if it cannot replay a write or read from a replica, and otherwise a safe
 * duplicate. The client's settings are read for each connection, since the user may have changed the
 * credentials.
 */
function fromClient(client: Redis, proxy: boolean | undefined): ClientSource {
  const { enableOfflineQueue, maxRetriesPerRequest, reconnectOnError, role } = client.options;
  const safe = !enableOfflineQueue && maxRetriesPerRequest === 0 && !reconnectOnError && role !== 'slave';
  return {
    userClient: safe ? client : undefined,
    proxy,
    create: clientFactory(
      () => client.options,
      proxy,
      (options) => client.duplicate(safe ? { ...options, db: databaseOf(client) } : options),
    ),
  };
}

/** The database that the client is in, or will return to after reconnecting. `select()` may have changed it. */
function databaseOf(client: Redis): number | undefined {
  type Condition = { select: number } | null | undefined;
  const { condition, prevCondition } = client as unknown as Record<string, Condition>;
  return ((client.status !== 'ready' && prevCondition) || condition)?.select ?? client.options.db;
}

function fromCluster(client: Cluster): ClientSource {
  const { keyPrefix = '', natMap, dnsLookup } = client.options;
  let seeds: readonly Endpoint[] = [];
  async function findSeeds(): Promise<readonly Endpoint[]> {
    // By default ioredis turns names into IP addresses, which a certificate does not cover.
    const options: ClusterOptions = {
      lazyConnect: true,
      dnsLookup: dnsLookup === lookup ? (host, found) => found(null, host) : dnsLookup,
    };
    const unconnected = client.duplicate([], options as never) as unknown as {
      resolveStartupNodeHostnames(): Promise<Endpoint[]>;
    };
    seeds = await unconnected.resolveStartupNodeHostnames();
    return seeds;
  }
  return {
    cluster: {
      keyPrefix,
      seeds: findSeeds,
      mapAddress: natMapperOf(natMap),
    },
    create(_, endpoint) {
      // A seed may have credentials of its own.
      const samePort = seeds.filter(({ port }) => port === endpoint?.port);
      const seed = samePort.find(({ host }) => host === endpoint?.host) ?? samePort[0];
      return createNodeClient({ ...client.options.redisOptions, ...seed, ...endpoint, keyPrefix }, seeds);
    },
  };
}

function fromOptions(
  options: RedisConnectionOptions,
  isObject: boolean,
  proxy: boolean | undefined,
): ClientSource {
  const { url, host, port, path, cluster, sentinels, name } = options;
  const locations = [url, host ?? port, path, cluster, sentinels].filter((given) => given !== undefined);
  if (locations.length > 1 || (locations.length === 0 && isObject)) {
    throw invalidOption('Exactly one of url, host, path, cluster and sentinels', 'given');
  }
  const list = cluster ??
    sentinels ?? [host === undefined && port === undefined ? (url ?? path) : (host ?? '127.0.0.1')];
  if (!Array.isArray(list) || list.length === 0)
    throw invalidOption('cluster or sentinels', 'an array of addresses');
  const addresses = list.map((text) => redisAddress(text, sentinels ? 26379 : 6379));
  const nodes = addresses.map((address) => ({ host: address.host, port: address.port }));
  const [first] = addresses;
  if (path !== undefined && !first.isSocket) throw invalidOption('path', "a socket's absolute path");
  if (addresses.some(({ isSocket }) => isSocket) && (cluster || sentinels || port !== undefined))
    throw invalidOption("A socket's path", 'given without port, cluster or sentinels');

  if (options.tls === undefined && !first.tls && addresses.some(({ tlsInQuery }) => tlsInQuery))
    throw invalidOption('TLS', 'set in the first address, which applies to all the addresses');
  const secure = options.tls ?? first.tls;
  if (typeof secure !== 'boolean' && typeof secure !== 'object')
    throw invalidOption('tls', 'true, false or an object');
  const tls = secure === true ? {} : secure || undefined;
  const db = integer(parseDigits(options.db ?? first.db), 'db', 0, cluster || proxy ? 0 : Infinity);
  if (proxy && (cluster || sentinels)) throw invalidOption('proxy', 'left out with cluster or sentinels');
  const { password = sentinels ? undefined : first.password } = options;
  if (password !== undefined && typeof password !== 'string' && typeof password !== 'function')
    throw invalidOption('password', 'a string, or a function that returns one');
  const username = optionalText(options.username, 'username') ?? (sentinels ? undefined : first.username);
  const family = options.family ?? first.family;
  const { keyPrefix = '', connectionName } = first;
  const common: IoOptions = { username, tls, db, keyPrefix, connectionName };
  if (family !== undefined) common.family = oneOf(parseDigits(family), [0, 4, 6], 'family');
  if (options.natMap !== undefined && !cluster && !sentinels)
    throw invalidOption('natMap', 'given only with cluster or sentinels');
  const mapAddress = checkedNatMap(options.natMap);

  if (cluster) {
    return {
      password,
      cluster: { keyPrefix, seeds: async () => nodes, mapAddress },
      create: (secret, endpoint) => createNodeClient({ ...common, ...endpoint, password: secret }, nodes),
    };
  }
  if (sentinels && !optionalText(name, 'name'))
    throw invalidOption('name', "the primary's name when sentinels are given");
  const where: IoOptions = sentinels
    ? {
        name,
        sentinels: nodes,
        natMap: (address) => mapAddress(address) ?? null,
        sentinelUsername: first.username,
        sentinelPassword: first.password,
        sentinelTLS: tls,
        enableTLSForSentinelMode: tls !== undefined,
        sentinelCommandTimeout: 1000,
      }
    : first.isSocket
      ? { path: first.host }
      : { host: first.host, port: integer(parseDigits(port ?? first.port), 'port', 1, 65535) };
  return {
    password,
    proxy,
    create: clientFactory((secret) => ({ ...common, ...where, password: secret }), proxy),
  };
}

/** Checks a table at once, and a function's results as they come. */
function checkedNatMap(natMap: RedisConnectionOptions['natMap'] = {}): NatMapper {
  const invalid = (): TidemarkError =>
    invalidOption('natMap', "an object or a function that maps 'host:port' to { host, port }");
  function checked(endpoint: Endpoint | null | undefined): Endpoint {
    if (typeof endpoint?.host !== 'string' || endpoint.host === '') throw invalid();
    return { host: endpoint.host, port: integer(parseDigits(endpoint.port), 'A port in natMap', 1, 65535) };
  }
  if (typeof natMap === 'function')
    return (address) => {
      const endpoint = natMap(address);
      return endpoint ? checked(endpoint) : undefined;
    };
  if (Object.prototype.toString.call(natMap) !== '[object Object]') throw invalid();
  if (Object.keys(natMap).some((address) => !/:\d+$/.test(address))) throw invalid();
  const table = new Map(Object.entries(natMap).map(([address, endpoint]) => [address, checked(endpoint)]));
  return (address) => table.get(address);
}

/** Settings from the environment come as text. */
function parseDigits(value: number | string): number {
  return typeof value === 'string' && /^\d+$/.test(value.trim()) ? Number(value) : (value as number);
}
