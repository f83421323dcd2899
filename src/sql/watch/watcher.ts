// Polls the outboxes, and keeps the triggers installed.
import { internalsOf } from '../../api/internals';
import type { Cache } from '../../api/types';
import { closedError, messageOf, TidemarkError } from '../../errors';
import { type Duration, parseDuration } from '../../input/duration';
import { checkOptions, oneOf } from '../../input/options';
import { TABLE_FILES_QUERY } from '../analysis/catalog-query';
import { asPool, type PgPool, type Pool } from '../pool/pg';
import { Outboxes } from './outbox';
import { type Scripts, scriptsFor } from './triggers';

/** Options of `watchTables`. */
export interface WatchOptions {
  /** The tables to watch, including their partitions. For a view, the tables behind it are watched. */
  tables: readonly string[];
  /**
   * `true` installs triggers that report each changed row. A write then drops only the cached queries that depend on its
   * rows, in every cached pool. Default: `false`.
   */
  rows?: boolean;
  /** Whether the watcher installs its triggers. With `false`, run `triggerSql` in a migration. Default: `true`. */
  install?: boolean;
  /** The pause between two polls of the outbox, the table in which the triggers record changes. Default: `'50ms'`. */
  interval?: Duration;
}

/** What `status()` returns. */
export interface WatchStatus {
  /** The tables and partitions that lack a working trigger, or do not exist. */
  missing: string[];
  /** How many committed statements (with `rows`, changed rows) are not yet invalidated. */
  backlog: number;
  /** Only with `rows`: the tables whose columns or indexes have changed since their triggers were installed. */
  outdated?: string[];
}

/** What `watchTables` returns. */
export interface Watcher {
  /** Resolves when every write that was committed before the call has been invalidated. */
  flush(): Promise<void>;
  /** Asks the database which triggers are missing, and how many changes are waiting. */
  status(): Promise<WatchStatus>;
  /**
   * Stops watching. The triggers keep recording writes for the next watcher. Closing the cache also closes the watcher.
   */
  close(): Promise<void>;
  /** Stops watching, and removes the triggers and the outbox of this cache's prefix, for all tables and watchers. */
  uninstall(): Promise<void>;
}

/** Milliseconds between checks for missing triggers and schema changes. */
const CHECK_INTERVAL = 10_000;
const PAUSE_AFTER_FAILURE = 1000;
const UNDEFINED_TABLE = '42P01';
const INSUFFICIENT_PRIVILEGE = '42501';

/** A table whose triggers need to be installed. */
interface Lacking {
  name: string;
  /** Its name without the schema. */
  bare: string;
  /** The name of its topmost partitioned table, or its own. */
  root: string;
  state: 'unknown table' | 'missing' | 'outdated';
}

/**
 * Starts a watcher, which invalidates `table:<name>` after writes that did not go through a cached pool: from psql,
 * migrations and other services. By default it installs triggers on the tables.
 */
export async function watchTables(pool: PgPool, cache: Cache, options: WatchOptions): Promise<Watcher> {
  const raw = asPool(pool, 'watchTables()');
  const internals = internalsOf(cache, 'watchTables()');
  checkOptions(options, ['tables', 'rows', 'install', 'interval'], 'watchTables()');
  const scripts = scriptsFor({
    tables: options.tables,
    rows: options.rows,
    prefix: internals.runtime.settings.prefix,
  });
  const installs = oneOf(options.install ?? true, [true, false], 'install');
  const interval = parseDuration(options.interval ?? '50ms', 'interval');
  // Throws if the cache is closed.
  internals.mode();
  const watch = new OutboxWatcher(raw, cache, scripts, installs, interval);
  await watch.start();
  internals.closeWithCache(watch);
  return {
    flush: () => watch.flush(),
    status: () => watch.status(),
    close: () => watch.close(),
    uninstall: () => watch.uninstall(),
  };
}

class OutboxWatcher {
  readonly #pool: Pool;
  readonly #scripts: Scripts;
  readonly #installs: boolean;
  readonly #interval: number;
  readonly #runtime: ReturnType<typeof internalsOf>['runtime'];
  readonly #outboxes: Outboxes;
  /**
   * Each table's data file. A table rewrite or a refresh of a materialized view replaces the file, and fires no
   * trigger.
   */
  #fileByTableId: Map<string, string> | undefined;
  #checkedAt = -Infinity;
  #lastWarning = '';
  #closed = false;
  #cancelNextPoll = (): void => {};
  #currentPoll: Promise<void> | undefined;

  constructor(pool: Pool, cache: Cache, scripts: Scripts, installs: boolean, interval: number) {
    this.#pool = pool;
    this.#scripts = scripts;
    this.#installs = installs;
    this.#interval = interval;
    this.#runtime = internalsOf(cache, 'watchTables()').runtime;
    this.#outboxes = new Outboxes(pool, cache, scripts);
  }

  async start(): Promise<void> {
    await withWatchError('start', async () => {
      if (this.#installs) await this.#install(await this.#lackingTables());
      await this.#outboxes.discover();
      await this.#outboxes.backlog();
    });
    // So that reads from now on see what was written while nobody watched.
    this.#currentPoll = this.#poll();
    await this.#currentPoll;
  }

  async flush(): Promise<void> {
    if (this.#closed) throw closedError();
    await withWatchError('flush', () => this.#checkSchemaAndTriggers().finally(() => this.#drainOrRepair()));
  }

  status(): Promise<WatchStatus> {
    return withWatchError('read its status', async () => {
      await this.#outboxes.discover();
      const backlog = await this.#outboxes.backlog();
      const lacking = await this.#lackingTables();
      const missing = namesOf(lacking.filter((table) => !isOutdated(table)));
      return {
        missing,
        backlog,
        ...(this.#scripts.rows && { outdated: namesOf(lacking.filter(isOutdated)) }),
      };
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#cancelNextPoll();
    await this.#runtime.timers.within(PAUSE_AFTER_FAILURE, this.#currentPoll);
  }

  async uninstall(): Promise<void> {
    await this.close();
    await withWatchError('uninstall', async () => {
      if (!this.#runtime.closed && (await this.#lackingTables()).every(isOutdated)) await this.#drainAll();
      await this.#runDdl(this.#scripts.uninstall);
    });
  }

  async #poll(): Promise<void> {
    const runtime = this.#runtime;
    const isStopped = (): boolean => this.#closed || runtime.closed || this.#pool.ending;
    let pause = this.#interval;
    try {
      await withWatchError('process the outbox', async () => {
        await this.#drainOrRepair();
        if (runtime.steadyNow() - this.#checkedAt >= CHECK_INTERVAL) await this.#checkSchemaAndTriggers();
      });
    } catch (error) {
      pause = Math.max(pause, PAUSE_AFTER_FAILURE);
      if (!isStopped()) runtime.monitor.report(error as TidemarkError);
    }
    if (isStopped()) return;
    this.#cancelNextPoll = runtime.timers.after(pause, () => {
      this.#currentPoll = this.#poll();
    });
  }

  /** A restore may have dropped an outbox, with rows that were not yet handled. */
  async #drainOrRepair(): Promise<void> {
    try {
      await this.#outboxes.drain();
    } catch (error) {
      if ((error as { code?: string }).code !== UNDEFINED_TABLE || this.#closed) throw error;
      await this.#outboxes.invalidateEverything();
      if (this.#installs) await this.#installOneByOne(await this.#lackingTables());
      await this.#drainAll();
    }
  }

  async #drainAll(): Promise<void> {
    await this.#outboxes.discover();
    await this.#outboxes.drain();
  }

  /** A changed schema invalidates everything, and a table without its trigger is taken to have been written. */
  async #checkSchemaAndTriggers(): Promise<void> {
    const outboxes = this.#outboxes;
    this.#checkedAt = this.#runtime.steadyNow();
    await outboxes.discover();
    await outboxes.schema.read(outboxes.borrow);
    await this.#invalidateRewrittenTables();
    const lacking = await this.#lackingTables();
    this.#warnOf(lacking);
    const unwatched = lacking.filter(({ state }) => state === 'missing');
    if (unwatched.length > 0) await outboxes.invalidateTables(unwatched.map(({ bare }) => bare));
    if (!this.#installs || lacking.length === 0 || lacking.some(({ state }) => state === 'unknown table'))
      return;
    await this.#install(lacking);
    // The row triggers are part of the catalog, and this tells the cached pools of them.
    await outboxes.schema.readIfChanged(outboxes.borrow);
  }

  /** Outdated triggers still work, so a role that may not replace them can go on watching. */
  async #install(lacking: readonly Lacking[]): Promise<void> {
    if (lacking.length === 0) return;
    await withWatchError('install its triggers', () => this.#installOneByOne(lacking)).catch(
      (error: TidemarkError) => {
        if (!lacking.every(isOutdated)) throw error;
        this.#runtime.monitor.reportOnceFor(namesOf(lacking).join(), error);
      },
    );
  }

  /** A transaction that held one table's lock while it waited for another could deadlock with the application's. */
  async #installOneByOne(lacking: readonly Lacking[]): Promise<void> {
    const scripts = this.#scripts;
    // The whole script refuses an unknown table before it takes any lock, and creates an outbox that is missing.
    if (lacking.length === 0 || lacking.some(({ state }) => state === 'unknown table'))
      return this.#runDdl(scripts.install);
    const names = new Set(namesOf(lacking));
    for (const { name, root } of lacking)
      if (root === name || !names.has(root)) await this.#runDdl(scripts.installOne(name));
  }

  #warnOf(lacking: readonly Lacking[]): void {
    const list = (tables: readonly Lacking[]): string => namesOf(tables).join(', ').slice(0, 500);
    const missing = lacking.filter((table) => !isOutdated(table));
    const fix = this.#installs
      ? 'The watcher installs the triggers once all of these tables exist.'
      : "Run triggerSql()'s install script again.";
    let warning = '';
    if (missing.length > 0)
      warning = `These tables have no working trigger, so their writes are noticed up to ten seconds late: ${list(missing)}. ${fix}`;
    else if (lacking.length > 0 && !this.#installs)
      warning = `The columns or indexes of these tables have changed, so their writes may drop more queries than necessary: ${list(lacking)}. ${fix}`;
    if (warning !== '' && warning !== this.#lastWarning)
      this.#runtime.monitor.reportOnce(new TidemarkError('WATCH_FAILED', warning));
    this.#lastWarning = warning;
  }

  /** On the first check there are no earlier files to compare with, so every table counts as rewritten. */
  async #invalidateRewrittenTables(): Promise<void> {
    const rows = await this.#outboxes.query<'id' | 'name' | 'file'>(TABLE_FILES_QUERY);
    const before = this.#fileByTableId;
    const rewritten = rows.filter(({ id, file }) => !before || (before.get(id) ?? file) !== file);
    if (rewritten.length > 0) await this.#outboxes.invalidateTables(rewritten.map(({ name }) => name));
    this.#fileByTableId = new Map(rows.map(({ id, file }) => [id, file]));
  }

  async #lackingTables(): Promise<Lacking[]> {
    const { rows } = await this.#outboxes.borrow((run) =>
      run(
        `select name, bare, coalesce(pg_partition_root(id)::text, name) as root,
           case when not known then 'unknown table' when works then 'outdated' else 'missing' end as state
         from (${this.#scripts.missing}) missing order by 1`,
      ),
    );
    return rows as Lacking[];
  }

  /** Sets a lock timeout, because all writers to a table queue behind DDL that is waiting for the table's lock. */
  async #runDdl(script: string): Promise<void> {
    await this.#outboxes.query(
      `set transaction isolation level read committed; set local lock_timeout = '5s'; ${script}`,
    );
  }
}

function isOutdated({ state }: Lacking): boolean {
  return state === 'outdated';
}

function namesOf(tables: readonly Lacking[]): string[] {
  return tables.map(({ name }) => name);
}

async function withWatchError<T>(action: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    if (cause instanceof TidemarkError) throw cause;
    const { code } = cause as { code?: string };
    const hint =
      code === UNDEFINED_TABLE || code === INSUFFICIENT_PRIVILEGE
        ? " Run triggerSql()'s install script as the tables' owner, with the same `rows` as here, and grant this role the use of its schema and its outbox table."
        : '';
    throw new TidemarkError('WATCH_FAILED', `The watcher could not ${action}: ${messageOf(cause)}.${hint}`, {
      cause,
    });
  }
}
