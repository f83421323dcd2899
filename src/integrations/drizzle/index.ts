import { internalsOf } from '../../api/internals';
import type { Cache } from '../../api/types';
import { TidemarkError } from '../../errors';
import { checkOptions, oneOf } from '../../input/options';
import { resolveSqlOptions, SQL_OPTIONS, type SqlOptions } from '../../sql/options';
import { Pending } from '../../sql/pending';
import { SchemaChange } from '../../sql/schema-change';
import { CallOrder } from './call-order';
import {
  asDatabase,
  type Database,
  type Driver,
  nameOf,
  type Prepared,
  type Session,
  sharesTransactions,
} from './internals';
import { type Connection, Queries } from './queries';

/** Options of `withCache`. Its `failedInvalidation` is `'reject'` by default. */
export interface DrizzleOptions extends SqlOptions {
  /** Which selects are cached: `'all'`, or with `'explicit'` only those that call `.$withCache()`. Default: `'all'`. */
  strategy?: 'all' | 'explicit';
}

const cachedSessions = new WeakSet<Session>();

/**
 * Caches a Drizzle database's queries under their tables, and makes its writes invalidate those.
 * It changes `db` in place and returns it. Call it before any query is prepared.
 */
export function withCache<Db extends { $cache: unknown; transaction: unknown }>(
  db: Db,
  cache: Cache,
  options: DrizzleOptions = {},
): Db {
  internalsOf(cache, 'withCache()');
  const database = asDatabase(db);
  checkOptions(options, ['strategy', ...SQL_OPTIONS], 'withCache()');
  const { strategy = 'all', ...rest } = options;
  const cachesAll = oneOf(strategy, ['all', 'explicit'], 'strategy') === 'all';
  const root = database.session;
  const settings = resolveSqlOptions(rest, 'reject', nameOf);
  if (cachedSessions.has(root))
    throw new TidemarkError('INVALID_ARGUMENT', 'This database has a cache already.');
  const queries = new Queries(cache, root, settings);
  const { cached } = queries;

  /** `isHeld` says whether a write on this session is sure to be in a transaction, which will invalidate for it. */
  function intercept(
    session: Session,
    prepareQuery: Session['prepareQuery'],
    connection: Connection,
    isHeld: () => boolean,
  ): void {
    async function execute(text: string, run: () => Promise<unknown>): Promise<unknown> {
      const statement = await cached.parse(text);
      queries.noteSettings(statement);
      if (!cached.mayWrite(statement)) return run();
      for (const pending of connection.open) pending.add(statement);
      if (isHeld()) return run();
      const written = Pending.of(statement);
      if (statement.changesSchema)
        written.schemaChange = await SchemaChange.begin(cached, [statement], queries.borrow);
      if (statement.uncached) return queries.commit(written, run);
      // A select that the catalog has yet to clear. Inside `commit` it would not be cached.
      const result = await run();
      return cached.mayWrite(statement) ? queries.commit(written, async () => result) : result;
    }

    session.prepareQuery = (...args) => {
      const [{ sql }, , , fromBuilder, , , config] = args;
      const prepared = prepareQuery(...args);
      const { client } = prepared;
      const isWanted = Boolean(fromBuilder && (config?.enable ?? cachesAll));
      // Around Drizzle's mapping of the rows, so that an error's `result` is what the query would have returned.
      for (const method of ['execute', 'all'] as const) {
        const original = prepared[method];
        prepared[method] = async (...values) => {
          const turn = connection.order.takeTurn();
          const query: Driver['query'] = (...call) =>
            queries.send({
              text: sql,
              call,
              client,
              config,
              isWanted,
              isInTransaction: connection.open.size > 0,
              turn,
            });
          // A prepared query can run several times at once, and each run has its own turn.
          const run: Prepared = Object.assign(Object.create(prepared), { client: { query } });
          try {
            // Queries through a pool have no order among themselves.
            if (connection !== queries.root || !queries.isPool) await turn.earlier;
            return await execute(sql, () => original.apply(run, values));
          } finally {
            queries.finish(turn);
          }
        };
      }
      return prepared;
    };
  }

  /** Drizzle gives the database, each transaction and each savepoint a `$cache` that does nothing. */
  function equip(target: Database): Database {
    target.$cache = {
      async invalidate({ tables = [], tags = [] }): Promise<void> {
        const [names, others] = [[tables].flat().map(nameOf), [tags].flat()];
        if (names.length > 0) await queries.invalidate(names, holders.get(target.session)?.());
        if (others.length > 0) await cache.invalidate(others);
      },
    };
    const inner = target.transaction.bind(target);
    target.transaction = (fn, config) => inner((tx) => fn(equip(tx)), config);
    return target;
  }

  /** For a transaction's session, what it has written, while it is open. */
  const holders = new WeakMap<Session, () => Pending | undefined>();
  const prepareOnRoot = root.prepareQuery.bind(root);
  cachedSessions.add(root);
  // On a shared connection it is not known whether another caller's write comes before or after the commit.
  intercept(root, prepareOnRoot, queries.root, () => false);
  const transaction = root.transaction.bind(root);
  root.transaction = (fn, config) => {
    const written = new Pending();
    let connection: Connection | undefined;
    const enter = (entered: Connection): Connection => {
      entered.open.add(written);
      return entered;
    };
    async function inside(tx: Database): Promise<unknown> {
      const isShared = tx.session === root;
      const own = connection ?? enter(isShared ? queries.root : { open: new Set(), order: new CallOrder() });
      connection = own;
      const prepare = isShared ? prepareOnRoot : tx.session.prepareQuery.bind(tx.session);
      // A session of its own tells the transaction's writes from other callers'.
      if (isShared) tx.session = Object.create(root);
      cachedSessions.add(tx.session);
      holders.set(tx.session, () => (own.open.has(written) ? written : undefined));
      intercept(tx.session, prepare, own, () => own.open.has(written));
      const result = await fn(tx);
      if (written.changesSchema)
        written.schemaChange = await SchemaChange.begin(cached, written.list(), undefined);
      return result;
    }
    function begin(): Promise<unknown> {
      if (sharesTransactions(root)) connection = enter(queries.root);
      return transaction(inside, config).finally(() => connection?.open.delete(written));
    }
    if (sharesTransactions(root)) return queries.commit(written, begin);
    const turn = queries.root.order.takeTurn();
    return queries
      .commit(written, () => queries.beginAfterEarlierCalls(turn, begin))
      .finally(() => queries.finish(turn));
  };
  equip(database);
  return db;
}
