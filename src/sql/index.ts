import { internalsOf } from '../api/internals';
import type { Cache } from '../api/types';
import { TidemarkError } from '../errors';
import { checkOptions, invalidOption, optionalFunction } from '../input/options';
import type { Explanation } from './explanation';
import { resolveSqlOptions, SQL_OPTIONS, type SqlOptions, tableName } from './options';
import type { QueryPolicy } from './policy';
import { CachedPool } from './pool/cached-pool';
import { CachedQueries } from './pool/cached-queries';
import { checkDriver, driverOf, type PgModule } from './pool/driver';
import { asPool, type PgPool, utils } from './pool/pg';
import { CACHED_POOL, proxyOf } from './pool/pool-proxy';
import { QueryCache } from './query-cache';
import { QueryStats, type StatementStats } from './stats';

export type { Explanation } from './explanation';
export type { PolicyOptions, PolicyQuery, QueryPolicy } from './policy';
export type { PgPool } from './pool/pg';
export { prismaContext } from './prisma';
export type { TableExplanation } from './rows/dependencies';
export type { StatementStats } from './stats';
export { type TriggerOptions, type TriggerSql, triggerSql } from './watch/triggers';
export { type Watcher, type WatchOptions, type WatchStatus, watchTables } from './watch/watcher';

/** Options of `cachePool` and `cacheDriver`. */
export interface PoolOptions extends SqlOptions {
  /** Limits caching to these tables and views: a list of names, or a function that tests a name. Default: all. */
  tables?: readonly string[] | ((name: string) => boolean);
  /**
   * Called for each select that could be cached, to decide whether to cache it and for how long. Default: all are
   * cached.
   */
  policy?: QueryPolicy;
}

const statsByDriver = new WeakMap<object, QueryStats>();

/**
 * Wraps a `pg` pool. The returned pool caches selects, and invalidates them when its writes to their tables commit.
 * `pool` itself stays uncached.
 *
 * @example
 * const pool = cachePool(new pg.Pool(), cache, { ttl: '5m' });
 * const { rows } = await pool.query('select * from users where id = $1', [7]);
 */
export function cachePool<P extends PgPool>(pool: P, cache: Cache, options: PoolOptions = {}): P {
  const raw = asPool(pool, 'cachePool()');
  if (raw !== (pool as unknown))
    throw new TidemarkError('INVALID_ARGUMENT', 'This pool has a cache already.');
  const newHandler = handlerFactory(cache, options, new QueryStats(), 'cachePool()');
  return proxyOf(new CachedPool(raw, newHandler())) as unknown as P;
}

/**
 * Returns pg's exports with a cached `Pool` and `Client`, for a library that makes its own connections. TypeORM
 * takes the result as `driver`, and Sequelize as `dialectModule`. `pg` itself stays uncached.
 */
export function cacheDriver<Module extends PgModule>(
  pg: Module,
  cache: Cache,
  options: PoolOptions = {},
): Module {
  checkDriver(pg);
  const stats = new QueryStats();
  const driver = driverOf(pg, handlerFactory(cache, options, stats, 'cacheDriver()'));
  statsByDriver.set(driver, stats);
  return driver;
}

/** Checks the options. Each handler that the result makes has a catalog of its own. */
function handlerFactory(
  cache: Cache,
  options: PoolOptions,
  stats: QueryStats,
  where: string,
): () => CachedQueries {
  utils();
  checkOptions(options, ['tables', 'policy', ...SQL_OPTIONS], where);
  const { tables, policy, ...rest } = options;
  if (tables !== undefined && typeof tables !== 'function' && !Array.isArray(tables))
    throw invalidOption('tables', 'a list of names, or a function that tests one');
  const chosen = Array.isArray(tables) ? tables.map((table) => tableName(table, 'tables')) : tables;
  const settings = resolveSqlOptions({ ...rest, unstorable: rest.unstorable ?? 'skip' }, 'report');
  settings.policy = optionalFunction(policy, 'policy');
  settings.stats = stats;
  internalsOf(cache, where);
  const choices = { affects: settings.affects, tables: chosen };
  return () => new CachedQueries(new QueryCache(cache, where, choices), settings);
}

/** Says whether a cached pool would cache a statement, and what it would invalidate. The statement is not run. */
export async function explainQuery(
  pool: PgPool,
  text: string,
  values: readonly unknown[] = [],
): Promise<Explanation> {
  const cached: CachedPool | undefined = Reflect.get(Object(pool), CACHED_POOL);
  if (!cached || typeof text !== 'string')
    throw new TidemarkError(
      'INVALID_ARGUMENT',
      "explainQuery() takes what cachePool() returned, and a statement's text.",
    );
  return cached.withConnection((connection) =>
    cached.handler.explain(connection, { text, values: values as unknown[] }),
  );
}

/**
 * The hits, misses and uncached calls of each statement in this process, with the most database time first.
 * It takes what `cachePool` or `cacheDriver` returned. The pools and clients of one driver are counted together.
 */
export function queryStats(pool: PgPool | PgModule): StatementStats[] {
  const cached: CachedPool | undefined = Reflect.get(Object(pool), CACHED_POOL);
  const stats = cached?.handler.stats ?? statsByDriver.get(pool);
  if (stats) return stats.snapshot();
  throw new TidemarkError(
    'INVALID_ARGUMENT',
    'queryStats() takes what cachePool() or cacheDriver() returned.',
  );
}
