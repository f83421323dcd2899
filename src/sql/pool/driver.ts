// pg's exports with a cached `Pool` and `Client`, for libraries that make their own connections.

import { TidemarkError } from '../../errors';
import { BoundedMap } from '../../util/bounded-map';
import { CachedPool } from './cached-pool';
import type { CachedQueries } from './cached-queries';
import { Connection, replace } from './connection';
import { type Client, type ClientClass, type Pool, refuseNative } from './pg';
import { proxyOf } from './pool-proxy';

/** The exports of the package `pg`. */
export interface PgModule {
  /** The class `pg.Pool`. */
  Pool: unknown;
  /** The class `pg.Client`. */
  Client: unknown;
}

interface Classes {
  Pool: new (...args: unknown[]) => Pool;
  Client: ClientClass & (new (config?: ClientConfig) => Client);
}

interface ClientConfig {
  /** A function that makes the socket, and so may lead to any server. */
  stream?: unknown;
}

/** The databases whose catalogs are kept while no client is connected to them. */
const MAX_DATABASES = 100;

const drivers = new WeakSet<object>();

export function checkDriver(pg: PgModule): void {
  if (typeof pg?.Pool !== 'function' || typeof pg.Client !== 'function' || !('Query' in pg.Client))
    throw new TidemarkError(
      'INVALID_ARGUMENT',
      "cacheDriver() takes pg's exports, as from `import pg from 'pg'`.",
    );
  if (drivers.has(pg)) throw new TidemarkError('INVALID_ARGUMENT', 'This driver has a cache already.');
  refuseNative(pg.Client as unknown as ClientClass, 'cacheDriver()');
}

/** `newHandler` is called once for each pool, and once for each database that bare clients connect to. */
export function driverOf<Module extends PgModule>(pg: Module, newHandler: () => CachedQueries): Module {
  const base = pg as unknown as Classes;
  const handlerFor = handlersByDatabase(newHandler);

  class Pool extends base.Pool {
    constructor(...args: unknown[]) {
      super(...args);
      const proxy = proxyOf(new CachedPool(this, newHandler()));
      bindSubclassMembers(this, Pool.prototype, proxy);
      // biome-ignore lint/correctness/noConstructorReturn: the pool behind the proxy serves watchers and storages
      return proxy;
    }
  }

  class Client extends base.Client {
    constructor(config?: ClientConfig) {
      super(config);
      new Connection(this, {
        query: base.Client.prototype.query,
        handler: handlerFor(this, config?.stream),
        above: Client.prototype.query,
      });
    }

    override query(...args: unknown[]): unknown {
      return Connection.of(this).query(args);
    }
  }

  // Without `native`, which TypeORM would prefer to these classes.
  const driver = { ...pg, Pool, Client, native: null };
  drivers.add(driver);
  return Object.assign(driver, { default: driver });
}

/** A subclass's private fields end up on the proxy that the constructor returns, so its methods need that as `this`. */
function bindSubclassMembers(pool: Pool, base: object, proxy: Pool): void {
  for (let owner = Object.getPrototypeOf(pool); owner !== base; owner = Object.getPrototypeOf(owner)) {
    for (const [name, { value, get, set }] of Object.entries(Object.getOwnPropertyDescriptors(owner))) {
      if (name === 'constructor' || Object.hasOwn(pool, name)) continue;
      if (typeof value === 'function') replace(pool, name, value.bind(proxy));
      else if (get) Object.defineProperty(pool, name, { get: get.bind(proxy), set: set?.bind(proxy) });
    }
  }
}

/** Bare clients of one database share a handler, so that its catalog is read once. */
function handlersByDatabase(
  newHandler: () => CachedQueries,
): (client: Client, stream: unknown) => CachedQueries {
  const known = new BoundedMap<string, { stream: unknown; handler: CachedQueries }>(MAX_DATABASES);
  return (client, stream) => {
    const { host, port, database, user, options } = client.connectionParameters;
    const address = JSON.stringify([host, port, database, user, options]);
    const found = known.get(address);
    const handler = found && found.stream === stream ? found.handler : newHandler();
    known.set(address, { stream, handler });
    return handler;
  };
}
