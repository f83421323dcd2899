// Turns what the row triggers have reported into the namespaces to invalidate.
//
// A report is a line of words: the table's id, its trigger's definition, the change, a digit for each compared column
// that is 1 if the column changed, and the buckets of the old and the new row. The id alone stands for any change.
import type { RowInvalidation } from '../../api/internals';
import { tableNamespace } from '../../format/tables';
import type { Relation } from '../analysis/catalog';
import type { Statement } from '../analysis/statement';
import { namesToInvalidate } from '../analysis/writes';
import type { Change, RowTable, RowTables } from './tables';

/** Beyond this many namespaces, an invalidation drops the whole table that has the most. */
const MAX_ROW_NAMESPACES = 4000;
/** While this many deletes wait for a retry, rows are not named. The retry queue would otherwise overflow. */
const MAX_PENDING_DELETES = 1000;

/** The tables that have changed, and as far as it is known which of their rows. */
export class ChangedRows implements RowInvalidation {
  /** The namespaces of all the tables. */
  readonly tables: Set<string> = new Set();
  /** True if a report came from a table that the catalog lacks. */
  hasUnknownTable = false;
  readonly #wholeTables = new Set<string>();
  readonly #byTable = new Map<RowTable, { relations: Set<Relation>; rows: Set<string> }>();

  /** `pendingDeletes` is the length of the cache's retry queue. */
  constructor(rowTables: RowTables, reports: Iterable<string>, pendingDeletes: number) {
    for (const report of reports) this.#add(rowTables, report);
    let room = pendingDeletes < MAX_PENDING_DELETES ? MAX_ROW_NAMESPACES : 0;
    for (const [table, { relations, rows }] of [...this.#byTable].sort(
      ([, a], [, b]) => a.rows.size - b.rows.size,
    )) {
      room -= rows.size;
      for (const relation of relations) this.#addRelation(relation, room < 0);
      if (room < 0) this.#byTable.delete(table);
    }
  }

  get rows(): string[] {
    return [...this.#byTable.values()].flatMap(({ rows }) => [...rows]);
  }

  hasNamedRows(namespace: string): boolean {
    return this.tables.has(namespace) && !this.#wholeTables.has(namespace);
  }

  /** Adds a table of which any row may have changed, whatever has been reported. */
  addWholeTable(relation: Relation): void {
    this.#addRelation(relation, true);
  }

  /** A statement's name can mean a table in each tenant's schema. Only the reports show which it was. */
  addIfReported(table: RowTable, namespaces: Iterable<string>): void {
    for (const namespace of namespaces) this.#byTable.get(table)?.rows.add(namespace);
  }

  #addRelation(relation: Relation, isWhole: boolean): void {
    for (const namespace of namesToInvalidate(relation).map(tableNamespace)) {
      this.tables.add(namespace);
      if (isWhole) this.#wholeTables.add(namespace);
    }
  }

  #add(rowTables: RowTables, report: string): void {
    const [id, definitionId, change, changed, ...buckets] = report.split(' ');
    const relation = rowTables.catalog.relationsById.get(id);
    const table = rowTables.of(relation);
    this.hasUnknownTable ||= !relation;
    if (!relation) return;
    // Under another definition, the digits and buckets belong to other columns.
    if (!table || table.definitionId !== definitionId) return void this.addWholeTable(relation);

    const known = this.#byTable.get(table) ?? { relations: new Set(), rows: new Set() };
    this.#byTable.set(table, known);
    known.relations.add(relation);
    known.rows.add(table.changeNamespace(change as Change));
    for (const [i, column] of table.compared.entries())
      if (changed[i] === '1') known.rows.add(table.changeNamespace('update', column));
    for (const ofRow of buckets)
      for (const [i, bucket] of ofRow.split(',').entries())
        if (bucket !== '') known.rows.add(table.valueNamespace(table.indexed[i], bucket));
  }
}

/** A transaction with more reports than this has written to very many tables, and is invalidated by table. */
const MAX_REPORTS = 10_000;

/** The reports that one transaction's connection has received. */
export class ReportLog {
  /** Both are as they were when its first statement was sent. */
  readonly rowTables: RowTables;
  readonly ddlFingerprint: string | undefined;
  readonly #reports = new Set<string>();
  readonly #skippedTables = new Set<Relation>();
  readonly #intendedChanges = new Map<RowTable, Set<string>>();

  constructor(rowTables: RowTables, ddlFingerprint: string | undefined) {
    this.rowTables = rowTables;
    this.ddlFingerprint = ddlFingerprint;
  }

  /** Returns false if the log is full. */
  add(report: string): boolean {
    return this.#reports.add(report).size <= MAX_REPORTS;
  }

  /**
   * Another process may just have done what a statement meant to do: inserted the row, or set the same value. No trigger
   * reports that here, and that process's invalidation may still be on its way. The caller has to read its write all the same.
   */
  addStatement({ writes }: Statement, hasSkippedRows: boolean): void {
    for (const { table: name, action, columns = [] } of writes) {
      const relations = new Set(this.rowTables.catalog.find(name));
      for (const relation of relations) {
        for (const behindView of relation.query?.reads ?? []) if (behindView) relations.add(behindView);
        if (hasSkippedRows) this.#skippedTables.add(relation);
        const table = this.rowTables.of(relation);
        if (!table) continue;
        const intended = this.#intendedChanges.get(table) ?? new Set();
        this.#intendedChanges.set(table, intended);
        if (action === 'insert') intended.add(table.changeNamespace('insert'));
        for (const column of columns) intended.add(table.changeNamespace('update', column));
      }
    }
  }

  changedRows(pendingDeletes: number): ChangedRows {
    const changed = new ChangedRows(this.rowTables, this.#reports, pendingDeletes);
    for (const table of this.#skippedTables) changed.addWholeTable(table);
    for (const [table, namespaces] of this.#intendedChanges) changed.addIfReported(table, namespaces);
    return changed;
  }
}
