// What the row triggers and their readers agree on. docs/reference/format.md describes it.
import { hash } from 'node:crypto';

/** Apart from the statement triggers' schema, so that a release which knows no row triggers takes them for the user's. */
export const ROWS_SCHEMA = 'tidemark_rows';
/** The SQLSTATE of the messages that carry reports. */
export const REPORT_CODE = 'TM001';

/** The types whose equal values always have the same text. */
export type ColumnKind = 'integer' | 'uuid' | 'text';

/** The `ColumnKind` of the `pg_attribute` row `a`, or null. A trigger cannot see a virtual generated column. */
export const KIND_OF_COLUMN = `case when a.attgenerated = 'v' then null
  when a.atttypid in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) then 'integer'
  when a.atttypid = 'uuid'::regtype then 'uuid'
  when a.atttypid in ('text'::regtype, 'varchar'::regtype) and current_setting('server_encoding') = 'UTF8'
    and (select collisdeterministic from pg_collation where oid = a.attcollation) then 'text' end`;

/** Selects the `pg_index` rows `i` that have the `pg_attribute` row `a` as a key column. */
export const INDEXES_OF_COLUMN = `pg_index i where i.indrelid = a.attrelid and a.attnum = any (i.indkey[0:i.indnkeyatts - 1])`;

/** The first line of a table's trigger function is a comment with this as JSON. */
export interface Definition {
  /** The columns whose old and new values a report names. */
  indexed: string[];
  /** The columns of which an update's report says whether they changed. */
  compared: string[];
}

/** A report has the start of this hash of its trigger's `Definition`. */
export function definitionId(json: string): string {
  return hash('sha256', json, 'hex').slice(0, 8);
}

/** What a report has in place of a value: one of 65,536 buckets. That bounds the keys, and shows the value to nobody. */
export function bucketOf(value: string): string {
  return hash('sha256', value, 'hex').slice(0, 4);
}

/** The same hash in SQL. */
export function hashSql(text: string, length: number): string {
  return `left(encode(sha256(convert_to(${text}, 'UTF8')), 'hex'), ${length})`;
}

/** Each prefix has its own triggers and outbox. Otherwise one cache's watchers would consume another cache's rows. */
export function suffixOf(prefix: string): string {
  return prefix === 'tidemark' ? '' : `_${hash('sha256', prefix, 'hex').slice(0, 12)}`;
}

export interface TriggerNames {
  /** A row trigger's name is this and 16 hex digits. They differ by table, so that one table can become a partition of another. */
  rowPrefix: string;
  /** A regular expression for those names. */
  rowPattern: string;
  truncate: string;
  /** A comment at the end of a statement, which asks the triggers to send their reports to that connection. */
  marker: string;
}

export function triggerNames(prefix: string): TriggerNames {
  const suffix = suffixOf(prefix);
  return {
    rowPrefix: `tidemark_rows${suffix}_`,
    rowPattern: `^tidemark_rows${suffix}_[0-9a-f]{16}$`,
    truncate: `tidemark_truncate${suffix}`,
    marker: `/*tidemark_rows${suffix}*/`,
  };
}
