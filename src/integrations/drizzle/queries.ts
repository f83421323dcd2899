// Caches what Drizzle's sessions read, and invalidates what they commit.
import type { LoadOptions } from '../../api/options';
import type { Cache } from '../../api/types';
import { TidemarkError } from '../../errors';
import { Statement } from '../../sql/analysis/statement';
import { isIdentifying } from '../../sql/identity';
import { SqlInvalidation } from '../../sql/invalidation';
import type { SqlSettings } from '../../sql/options';
import { Pending } from '../../sql/pending';
import { QueryCache } from '../../sql/query-cache';
import type { Borrow } from '../../sql/schema';
import { CallOrder, type Turn } from './call-order';
import { type Driver, isPglite, type QueryConfig, type Result, type Session } from './internals';
import { pgReader, type Reader } from './pg-reader';
import { PgliteReader } from './pglite-reader';

const PATIENCE = 1000;

/** The transactions on one of Drizzle's sessions. A session without a pool also serves other callers meanwhile. */
export interface Connection {
  /** What each open transaction has written. */
  open: Set<Pending>;
  order: CallOrder;
}

/** One query on its way from Drizzle to the driver. */
export interface Query {
  text: string;
  /** The arguments of `client.query`. */
  call: unknown[];
  client: Driver;
  config: QueryConfig | undefined;
  /** True for a query builder's select that has not opted out. */
  isWanted: boolean;
  isInTransaction: boolean;
  turn: Turn;
}

export class Queries {
  readonly cached: QueryCache;
  readonly root: Connection = { open: new Set(), order: new CallOrder() };
  readonly isPool: boolean;
  readonly #invalidation: SqlInvalidation;
  readonly #rejects: boolean;
  readonly #reader: Reader;
  /** Without a pool, the calls that may have written and are not yet invalidated. A hit would overtake them. */
  readonly #writers = new Set<Turn>();
  #isStopped = false;

  constructor(cache: Cache, session: Session, settings: SqlSettings) {
    this.cached = new QueryCache(cache, 'withCache()', { affects: settings.affects, tables: undefined });
    this.#invalidation = new SqlInvalidation(this.cached, (names) => this.cached.internals.invalidate(names));
    this.#rejects = settings.rejectsFailedInvalidation;
    this.isPool = session.client.totalCount !== undefined;
    this.#reader = isPglite(session)
      ? new PgliteReader(session.client, this.cached, settings.freshness)
      : pgReader(session.client, this.cached, settings);
  }

  /** Nothing while the only connection is in a transaction. */
  get borrow(): Borrow | undefined {
    return this.root.open.size === 0 ? this.#reader.borrow : undefined;
  }

  /** Answers a query from the cache, or sends it. */
  async send({ text, call, client, config, isWanted, isInTransaction, turn }: Query): Promise<Result> {
    const { cached } = this;
    const statement = await cached.parse(text);
    if (isWanted && !isInTransaction && !statement.uncached && !this.#isStopped) {
      const plan = cached.knownPlan(statement) ?? (await cached.plan(statement, this.borrow));
      const options = fromConfig(config, cached.internals.runtime.clock.now());
      const ttl = config?.config?.px ?? config?.config?.ex;
      const isCacheable =
        plan && !plan.uncached && !plan.unrepeatable && this.root.open.size + this.#writers.size === 0;
      const result = isCacheable ? await this.#reader.read({ call, plan, options, ttl, turn }) : undefined;
      if (result) return result;
    }
    await cached.inherit(statement, isInTransaction ? undefined : this.borrow);
    if (!this.isPool && cached.mayWrite(statement)) this.#writers.add(turn);
    const result = client.query(...call);
    turn.end();
    return result;
  }

  /** Begins a transaction that needs a connection to itself. Its callback may await an earlier select. */
  async beginAfterEarlierCalls<T>(turn: Turn, begin: () => Promise<T>): Promise<T> {
    await turn.earlier;
    this.#reader.beforeCheckout?.();
    if (!this.isPool) this.#writers.add(turn);
    const result = begin();
    turn.end();
    return result;
  }

  /** Call it when a call has ended, its invalidation included. */
  finish(turn: Turn): void {
    this.#writers.delete(turn);
    turn.end();
  }

  /** Runs work that commits, and then invalidates for it: also if it fails, and whatever transaction its caller is in. */
  async commit<T>(written: Pending, work: () => Promise<T>): Promise<T> {
    const { commitAlone, runtime } = this.cached.internals;
    let own: unknown;
    let isInvalidated = true;
    try {
      return await commitAlone(async () => {
        try {
          return await work();
        } catch (error) {
          own = error;
          throw error;
        } finally {
          if (!written.isEmpty) await this.#invalidate(written);
        }
      }, true);
    } catch (error) {
      if (error === own || !(error instanceof TidemarkError)) throw error;
      isInvalidated = false;
      if (this.#rejects || error.code !== 'COMMITTED_NOT_INVALIDATED') throw error;
      runtime.monitor.report(error.cause as TidemarkError);
      return error.result as T;
    } finally {
      await written.schemaChange?.end(isInvalidated);
    }
  }

  /** A `set` through a pool reaches whichever connection it gets, which is a mistake worth telling. */
  noteSettings(statement: Statement): void {
    if (this.#isStopped || !this.isPool || !statement.settings.some(isIdentifying)) return;
    this.#isStopped = true;
    const message =
      "A connection's role or settings were changed, so withCache() caches no more on this pool. Use set local, the connection string, or cachePool().";
    this.cached.internals.runtime.monitor.reportOnce(new TidemarkError('UNSUPPORTED', message));
  }

  /** `$cache.invalidate`. Inside a transaction, the tables are looked up when that ends. */
  async invalidate(tables: readonly string[], transaction: Pending | undefined): Promise<void> {
    const statement = new Statement('');
    for (const table of tables) statement.declaredWrites.add(table);
    if (transaction) return transaction.add(statement);
    // A transaction around the caller may have the pool's only connection.
    const borrow = this.cached.internals.mode() === 'transaction' ? undefined : this.borrow;
    await this.#invalidation.run(Pending.of(statement), borrow);
  }

  /** The catalog may have to wait for a connection whose holder awaits this write. It then goes without. */
  async #invalidate(written: Pending): Promise<void> {
    const { timers, monitor } = this.cached.internals.runtime;
    const invalidating = this.#invalidation.run(written, this.borrow);
    if (await timers.within(PATIENCE, invalidating)) return void (await invalidating);
    invalidating.catch((error: TidemarkError) => monitor.report(error));
    await this.#invalidation.run(written, undefined);
  }
}

function fromConfig(query: QueryConfig | undefined, now: number): LoadOptions {
  const { ex, px, exat, pxat } = query?.config ?? {};
  const end = pxat ?? (exat && exat * 1000);
  const ttl = px ?? (ex && ex * 1000) ?? (end && Math.max(1, end - now));
  return { ...(ttl !== undefined && { ttl }), ...(query?.tag !== undefined && { tags: [query.tag] }) };
}
