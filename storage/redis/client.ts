// Makes ioredis clients that never replay a write. Each client has one connection, and never reconnects.
import { isIP } from 'node:net';
import { type ConnectionOptions, checkServerIdentity } from 'node:tls';
import { type RedisOptions as IoOptions, Redis } from 'ioredis';
import { type Endpoint, type NatMapper, natMapperOf, parseEndpoint } from './hash-slots';

/** A password, or a function that returns one for each new connection. */
export type Password = string | (() => string | Promise<string>);

export interface ClusterSource {
  keyPrefix: string;
  seeds(): Promise<readonly Endpoint[]>;
  mapAddress: NatMapper;
}

/** How to get a client. */
export interface ClientSource {
  /** The user's own client, if it is safe to use as it is. */
  userClient?: Redis;
  cluster?: ClusterSource;
  password?: Password;
  /** The option `proxy`, or `undefined` where it does not apply. */
  proxy?: boolean;
  /** Makes a client that is not yet connected. `endpoint` says which node of a cluster it is for. */
  create(password: string | undefined, endpoint?: Endpoint): Redis;
}

export const CONNECT_TIMEOUT = 5000;

const NO_REPLAY: IoOptions = {
  lazyConnect: true,
  enableOfflineQueue: false,
  maxRetriesPerRequest: 0,
  autoResendUnfulfilledCommands: false,
  autoResubscribe: false,
  enableAutoPipelining: false,
  reconnectOnError: null,
  disconnectTimeout: 0,
  connectTimeout: CONNECT_TIMEOUT,
  // A lost connection ends the client. The next call makes a new client, with the current password.
  retryStrategy: null,
  sentinelRetryStrategy: () => null,
  role: 'master',
  readOnly: false,
  // Leaves a demoted primary as soon as the sentinels announce it.
  failoverDetector: true,
  // During a maintenance handoff, ioredis 6 refuses every command. Without handoffs, the server just
  // disconnects.
  maintNotifications: 'disabled',
};

/** twemproxy closes the connection on HELLO, CLIENT and INFO. */
const NO_HANDSHAKE_COMMANDS: IoOptions = {
  protocol: 2,
  enableReadyCheck: false,
  disableClientInfo: true,
  connectionName: undefined,
};

/** The private members of an ioredis client that this file uses. */
interface Internals {
  maintenanceManager?: { isWritePaused(): boolean } | null;
  connector: {
    sentinelIterator?: { sentinels: Endpoint[] };
    connectToSentinel?(endpoint: Endpoint, options?: IoOptions): Redis;
  };
}

/** `status` alone is not enough: it lags behind a closing socket, and does not show a maintenance handoff. */
export function isUsable(client: Redis): boolean {
  return (
    client.status === 'ready' &&
    client.stream.writable &&
    !(client as unknown as Internals).maintenanceManager?.isWritePaused()
  );
}

/** Adds the host as the TLS server name (SNI), which Node does not do by default. SNI may not be an IP address. */
function withServerName(given: IoOptions['tls'], host: string | undefined): ConnectionOptions | undefined {
  // ioredis also takes the name of a profile.
  const tls = typeof given === 'string' ? ({ profile: given } as ConnectionOptions) : given;
  return tls && host && !isIP(host) ? { ...tls, servername: tls.servername ?? host } : tls;
}

/** Returns a function that makes clients for one server, or for the primary that the sentinels name. */
export function clientFactory(
  settings: (password: string | undefined) => IoOptions,
  proxy: boolean | undefined,
  make: (options: IoOptions) => Redis = (options) => new Redis(options),
): ClientSource['create'] {
  let sentinels: Endpoint[] | undefined;
  return (password: string | undefined): Redis => {
    const options = { ...settings(password), ...NO_REPLAY, ...(proxy && NO_HANDSHAKE_COMMANDS) };
    if (!options.sentinels)
      return make({ ...options, tls: withServerName(options.tls, options.path ? '' : options.host) });

    const { natMap, sentinelTLS } = options;
    const client = make({
      ...options,
      // Includes the sentinels that an earlier client discovered.
      sentinels: sentinels ?? options.sentinels,
      // ioredis passes the result for the primary to tls.connect, so the server name is added here.
      natMap(address: string): Endpoint {
        const endpoint = natMapperOf(natMap)(address) ?? parseEndpoint(address);
        return { ...withServerName({}, endpoint.host), ...endpoint };
      },
    });
    const { connector } = client as unknown as Internals;
    sentinels = connector.sentinelIterator?.sentinels;
    const connect = connector.connectToSentinel?.bind(connector);
    if (connect && sentinelTLS)
      connector.connectToSentinel = (to, more) =>
        connect(to, { tls: withServerName(sentinelTLS, to.host), ...more });
    return client;
  };
}

/** Makes a client for a cluster node. A node often announces an IP address, but has a certificate for a seed's name. */
export function createNodeClient(options: IoOptions, seeds: readonly Endpoint[]): Redis {
  const identify: typeof checkServerIdentity = (host, certificate) =>
    isIP(host) && seeds.some((seed) => !isIP(seed.host) && !checkServerIdentity(seed.host, certificate))
      ? undefined
      : checkServerIdentity(host, certificate);
  const tls = options.tls && { checkServerIdentity: identify, ...withServerName(options.tls, options.host) };
  return new Redis({ ...options, ...NO_REPLAY, tls });
}
