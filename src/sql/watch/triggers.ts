import { checkOptions, invalidOption, oneOf } from '../../input/options';
import { rowTriggers } from './row-triggers';
import { doBlock } from './sql-text';
import { statementTriggers } from './statement-triggers';

/** SQL scripts for a migration, as `triggerSql` returns them. Each is safe to run more than once. */
export interface TriggerSql {
  /** The SQL that creates the triggers and their outbox table. */
  install: string;
  /** The SQL that removes the triggers and the outbox of this prefix, for all tables. */
  uninstall: string;
}

/** Options of `triggerSql`. */
export interface TriggerOptions {
  /** The tables to watch, including their partitions. For a view, the tables behind it are watched. */
  tables: readonly string[];
  /** The `prefix` of the cache that the watcher invalidates. Default: `'tidemark'`. */
  prefix?: string;
  /** `true` makes triggers that report each changed row. Give `watchTables` the same value. Default: `false`. */
  rows?: boolean;
}

export interface Scripts extends TriggerSql {
  rows: boolean;
  /** As `Triggers.missing`. */
  missing: string;
  /** The install script for one table with its partitions. */
  installOne(table: string): string;
  statementOutbox: string;
  rowOutbox: string;
}

/** Returns the SQL that installs and removes the triggers of `watchTables`, for use in a migration. */
export function triggerSql(options: TriggerOptions): TriggerSql {
  checkOptions(options, ['tables', 'prefix', 'rows'], 'triggerSql()');
  const { install, uninstall } = scriptsFor(options);
  return { install, uninstall };
}

export function scriptsFor({ tables, prefix = 'tidemark', rows = false }: TriggerOptions): Scripts {
  if (typeof prefix !== 'string' || prefix === '') throw invalidOption('prefix', "the cache's prefix");
  if (!Array.isArray(tables) || tables.length === 0)
    throw invalidOption('tables', "a list of names, such as ['users']");
  const [byStatement, byRow] = [statementTriggers(tables, prefix), rowTriggers(tables, prefix)];
  const chosen = oneOf(rows, [true, false], 'rows') ? byRow : byStatement;
  return {
    rows,
    missing: chosen.missing,
    install: doBlock('install', chosen.install),
    installOne: (table) => scriptsFor({ tables: [table], prefix, rows }).install,
    uninstall: doBlock('uninstall', byStatement.uninstall + byRow.uninstall),
    statementOutbox: byStatement.outbox,
    rowOutbox: byRow.outbox,
  };
}
