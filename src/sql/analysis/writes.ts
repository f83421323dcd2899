// The tables that a statement may change: through views, partitions, foreign keys, triggers and functions.
import { type Catalog, closure, type Relation } from './catalog';
import type { ExpressionCall } from './catalog-query';
import type { Effects } from './functions';
import type { Action, Name, Statement } from './statement';

/** The option `affects`, with its names resolved against one catalog. */
export interface Declared {
  byTable: Map<Relation, Name[]>;
  /** By the name of a trigger, a rule or a function. */
  byName: Map<string, Name[]>;
}

/** A reason why a statement may write tables that the analysis cannot name. */
export interface UnknownWrite {
  why: string;
  /** The key to add to `affects`, so that the tables are known. */
  declare?: string;
}

/** The bits of `pg_trigger.tgtype`. */
const TRIGGER_EVENT_BITS: Record<Action, number> = {
  insert: 4,
  delete: 8,
  update: 16,
  any: 28,
  truncate: 32,
  'truncate cascade': 32,
};
const BEFORE_EACH_ROW = 3;
/** The actions of a foreign key that leave the referring rows alone. */
const NON_CASCADING = /[ar]/;

export class Writes {
  readonly names: Set<string> = new Set();
  /** If this list is not empty, the statement may change any table. */
  readonly unknownWrites: UnknownWrite[] = [];
  /** True if it calls a function that may write, and that `affects` does not declare. */
  callsUndeclaredWriter = false;
  /** True if it runs code that may change the session's settings. Declaring its tables does not rule that out. */
  changesSession = false;
  firesDeferrableTrigger = false;
  readonly #catalog: Catalog;
  readonly #declared: Declared;
  readonly #visitedWrites = new Map<Relation, Set<string>>();
  readonly #visitedNames = new Set<string>();

  /** `calls` are the functions that the statement calls itself. */
  constructor(
    catalog: Catalog,
    declared: Declared,
    statement: Statement,
    calls: ReadonlyMap<string, Effects>,
  ) {
    this.#catalog = catalog;
    this.#declared = declared;
    if (statement.unknownWriteReason) this.unknownWrites.push({ why: statement.unknownWriteReason });
    for (const [name, effects] of calls)
      this.callsUndeclaredWriter = !this.#addCall(name, effects) || this.callsUndeclaredWriter;
    for (const text of statement.declaredWrites) this.#addWriteByName(catalog.nameOf(text));
    for (const { table, action, columns } of statement.writes) this.#addWriteByName(table, action, columns);
  }

  #addWriteByName(table: Name, action: Action = 'any', columns?: readonly string[]): void {
    const found = this.#catalog.find(table);
    this.names.add(table.name);
    if (found.length === 0) this.unknownWrites.push({ why: `${table.name} is temporary, or does not exist` });
    this.changesSession ||= found.length === 0;
    for (const relation of found) this.#addWrite(relation, action, columns);
  }

  #addWrite(relation: Relation, action: Action, columns?: readonly string[]): void {
    const seen = this.#visitedWrites.get(relation) ?? new Set();
    const step = JSON.stringify([action, columns]);
    if (seen.has(step)) return;
    this.#visitedWrites.set(relation, seen.add(step));

    const withDescendants = closure([relation], 'children');
    for (const name of namesToInvalidate(relation)) this.names.add(name);
    const changed = action === 'update' ? this.#changedColumns(withDescendants, columns) : undefined;
    // An update that moves a row between partitions deletes and inserts it.
    const movesRows =
      action === 'update' &&
      [...withDescendants].some(
        ({ partitionKey }) => partitionKey !== undefined && mayOverlap(partitionKey, changed),
      );
    if (movesRows) this.#addWrite(relation, 'any');
    for (const member of withDescendants) {
      this.#addSideEffects(member, action, action === 'update' ? columns : undefined);
      for (const key of member.referencingKeys) {
        if (action === 'truncate cascade') this.#addWrite(key.child, action);
        if ((action === 'delete' || action === 'any') && !NON_CASCADING.test(key.onDelete))
          this.#addWrite(key.child, key.onDelete === 'c' ? 'delete' : 'update', key.columns);
        const changesKey = mayOverlap(key.referenced, changed);
        if ((action === 'update' || action === 'any') && changesKey && !NON_CASCADING.test(key.onUpdate))
          this.#addWrite(key.child, 'update', key.columns);
      }
    }
    for (const name of relation.query?.functions ?? [])
      this.#addCall(name, this.#catalog.functions.effectsOf(name));
    if (relation.kind === 'v')
      for (const base of relation.query?.reads ?? []) if (base) this.#addWrite(base, action);
  }

  /** The columns that an update sets, and those that its `before` triggers set. `undefined` if they are not known. */
  #changedColumns(tables: Set<Relation>, columns: readonly string[] | undefined): string[] | undefined {
    if (!columns) return undefined;
    const changed = [...columns];
    for (const trigger of [...tables].flatMap(({ triggers }) => triggers)) {
      if ((trigger.type & BEFORE_EACH_ROW) !== BEFORE_EACH_ROW || !fires(trigger, 'update', columns))
        continue;
      const assigned = this.#catalog.functions.columnsSetBy(trigger);
      if (!assigned) return undefined;
      changed.push(...assigned);
    }
    return changed;
  }

  /**
   * Adds the writes of the table's triggers, rules, defaults, checks and policies. An entry for the table in `affects`
   * covers all of them.
   */
  #addSideEffects(relation: Relation, action: Action, columns: readonly string[] | undefined): void {
    const declarations = [...closure([relation], 'parents')].map((each) => this.#declared.byTable.get(each));
    for (const table of declarations.flatMap((tables = []) => tables)) {
      // A view is listed under a table because it reads that, and is not written through.
      if (this.#catalog.find(table)[0]?.query) this.names.add(table.name);
      else this.#addWriteByName(table);
    }
    const addUnknownWrite = (why: string, declare: string): void => {
      if (!declarations.some(Boolean)) this.unknownWrites.push({ why, declare });
    };
    const { name, kind, triggers, rules, expressionCalls } = relation;
    for (const trigger of triggers) {
      if (!fires(trigger, action, columns)) continue;
      const mayWrite = this.#noteIndirectCall(trigger.function);
      this.firesDeferrableTrigger ||= mayWrite && trigger.deferrable;
      const declared = [trigger.name, trigger.function].map((each) => this.#addDeclaredWrites(each));
      if (mayWrite && !declared.includes(true))
        addUnknownWrite(
          `the trigger ${trigger.name} on ${name} calls ${trigger.function}(), which may write anything`,
          trigger.function,
        );
    }
    for (const rule of rules)
      if (!this.#addDeclaredWrites(rule))
        addUnknownWrite(`the rule ${rule} on ${name} may write anything`, rule);
    this.changesSession ||= rules.length > 0;
    if (kind === 'f') addUnknownWrite(`the foreign table ${name} may lead to any other`, name);
    for (const call of expressionCalls) {
      if (!isEvaluated(call, action, columns)) continue;
      const mayWrite = this.#noteIndirectCall(call.function);
      if (!this.#addDeclaredWrites(call.function) && mayWrite)
        addUnknownWrite(`${call.function}(), which ${name} uses, may write anything`, call.function);
    }
  }

  /** Adds the writes of a function call. Returns false if the function may write and `affects` does not declare it. */
  #addCall(name: string, { writes }: Effects): boolean {
    this.changesSession ||= writes;
    if (this.#addDeclaredWrites(name) || !writes) return true;
    // No row trigger reports the row that a find or create has found. Silence of a table that is named here drops it.
    for (const table of this.#catalog.functions.tablesWithHandledConflicts(name))
      if (this.#catalog.relations.has(table)) this.names.add(table);
    this.unknownWrites.push({
      why: `${name}() may write anything`,
      declare: this.#catalog.functions.has(name) ? name : undefined,
    });
    return false;
  }

  /** Notes that a trigger or a default runs this function. Says whether the function may write. */
  #noteIndirectCall(name: string): boolean {
    const { writes, changesSession } = this.#catalog.functions.effectsOf(name);
    this.changesSession ||= changesSession;
    return writes;
  }

  /**
   * Adds the tables that `affects` lists for a trigger, a rule or a function. Returns false if `affects` lacks the
   * name.
   */
  #addDeclaredWrites(name: string): boolean {
    const tables = this.#declared.byName.get(name);
    if (this.#visitedNames.size < this.#visitedNames.add(name).size)
      for (const table of tables ?? []) this.#addWriteByName(table);
    return tables !== undefined;
  }
}

type Columns = readonly string[] | null | undefined;

/** A list that is not known may have any column. */
function mayOverlap(a: Columns, b: Columns): boolean {
  return !a || !b || a.some((name) => b.includes(name));
}

function fires(trigger: Relation['triggers'][number], action: Action, updated: Columns): boolean {
  return (trigger.type & TRIGGER_EVENT_BITS[action]) !== 0 && mayOverlap(trigger.columns, updated);
}

/** An update evaluates a default only for a column that it sets. */
function isEvaluated({ kind, column }: ExpressionCall, action: Action, updated: Columns): boolean {
  if (kind === 'policy') return true;
  if (action === 'delete' || action.startsWith('truncate')) return false;
  return column === null || mayOverlap([column], updated);
}

/**
 * The names that a write to the relation invalidates: its own name and the names of parent tables. Its partitions are
 * left out, because a query that reads a partition also depends on the parents' names.
 */
export function namesToInvalidate(relation: Relation): string[] {
  const withDescendants = closure([relation], 'children');
  const reached = [...closure([...withDescendants], 'parents')];
  return reached.filter((each) => each === relation || !withDescendants.has(each)).map(({ name }) => name);
}
