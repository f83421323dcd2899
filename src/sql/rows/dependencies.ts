// The namespaces of a select on tables that report their rows. Each mention of such a table depends on the table's
// wide namespace, and on either some values of an indexed column or some kinds of change.
import { ALL_TABLES, tableNamespace, wideNamespace } from '../../format/tables';
import { MAX_NAMESPACES } from '../../input/names';
import { closure, type Relation } from '../analysis/catalog';
import { selectTreeOf } from '../analysis/parser';
import type { Plan } from '../analysis/plans';
import { readsOf } from '../analysis/reads';
import { Statement } from '../analysis/statement';
import { Mentions } from './mentions';
import { MAX_PINNED_VALUES, type Pin, Pins, parentsAmong } from './pins';
import { bucketOf, type ColumnKind } from './protocol';
import type { Source } from './scope';
import type { Change, RowTable, RowTables } from './tables';
import { textsOf, type Value } from './values';

/** A mention that uses more columns than this depends on every update. */
const MAX_USED_COLUMNS = 16;

/** What `explainQuery` says of one use of a table in a select. */
export interface TableExplanation {
  /** The name of the table or view. */
  table: string;
  /**
   * The indexed columns that the select compares with given values. Only writes to rows with those values drop the
   * result.
   */
  pinnedBy: string[];
  /** The changes that drop the result, such as `'insert'` and `'update of name'`. */
  droppedBy: string[];
  /** What would let fewer writes drop the result, by pinning the select to certain rows, if anything would. */
  advice?: string;
}

/** What one mention of a table depends on. */
interface Mention {
  table: RowTable;
  pin: { column: string; kind: ColumnKind; value: Value }[] | undefined;
  /** These count if there is no pin, or a call's parameters do not suit the pin. */
  changes: [change: Change, column?: string][];
  /** The columns that would pin it if they had an index. */
  unindexed: string[];
}

export class Dependencies {
  /** Those that do not vary with the parameters. */
  readonly namespaces: readonly string[];
  /** Part of the entry's key. Processes with other statistics may choose other pins, and would overwrite each other. */
  readonly key: string;
  readonly #mentions: readonly Mention[];
  readonly #otherTables: readonly string[];

  private constructor(mentions: Mention[], wideTables: string[], otherTables: string[]) {
    this.namespaces = [ALL_TABLES, ...wideTables.map(wideNamespace), ...otherTables.map(tableNamespace)];
    this.key = mentions
      .map(({ pin, table }) => [...new Set(pin?.map(({ column }) => table.indexed.indexOf(column)))])
      .join(';');
    this.#mentions = mentions;
    this.#otherTables = otherTables;
  }

  /** Nothing if the select depends on its whole tables. */
  static of(
    text: string,
    plan: Plan,
    rowTables: RowTables,
    searchPath: readonly string[],
  ): Dependencies | undefined {
    // A function of the application may read any row, or stand behind an operator named `=`.
    if (!plan.readsAreComplete || plan.callsUserDefined) return undefined;
    const found = mentionsIn(text, rowTables, searchPath);
    const sources = found?.sources.filter(({ table }) => table) ?? [];
    if (!found || sources.length === 0) return undefined;

    const [pins, parents] = [new Pins(found), parentsAmong(sources, rowTables)];
    const withAncestors = closure(
      sources.map(({ relation }) => relation as Relation),
      'parents',
    );
    const others = new Statement('');
    others.reads.push(...found.others);
    return new Dependencies(
      sources.map((source) => mentionOf(source, pins, parents.has(source))),
      [...withAncestors].map(({ name }) => name),
      [...readsOf(rowTables.catalog, others, () => true).names],
    );
  }

  /** The other namespaces of one call. Nothing if they are more than an entry can have. */
  tagsFor(parameters: readonly unknown[]): string[] | undefined {
    const tags: string[] = [];
    for (const mention of this.#mentions)
      tags.push(
        ...(pinnedNamespaces(mention, parameters) ??
          mention.changes.map((change) => mention.table.changeNamespace(...change))),
      );
    // One is left for a tag of the caller's.
    return tags.length + this.namespaces.length < MAX_NAMESPACES ? tags : undefined;
  }

  /** Without `parameters`, it assumes that they suit each pin. */
  explain(parameters: readonly unknown[]): TableExplanation[] {
    const mentions = this.#mentions.map((mention): TableExplanation => {
      const { table, pin, changes, unindexed } = mention;
      if (pin && (parameters.length === 0 || pinnedNamespaces(mention, parameters)))
        return {
          table: table.name,
          pinnedBy: [...new Set(pin.map(({ column }) => column))],
          droppedBy: ['write of a pinned value'],
        };
      const droppedBy = changes.map((change) => change.join(' of '));
      const advice = pin
        ? `At most ${MAX_PINNED_VALUES} values, each in its plain spelling, would pin it.`
        : unindexed.length > 0 && `An index on ${unindexed.join(' and one on ')} would pin it.`;
      return { table: table.name, pinnedBy: [], droppedBy, ...(advice && { advice }) };
    });
    return [...mentions, ...this.#otherTables.map(explainWholeTable)];
  }
}

export function explainWholeTable(table: string): TableExplanation {
  return { table, pinnedBy: [], droppedBy: ['any write'] };
}

function mentionsIn(text: string, rowTables: RowTables, searchPath: readonly string[]): Mentions | undefined {
  try {
    const tree = selectTreeOf(text);
    const mentions = tree && new Mentions(tree, rowTables, searchPath);
    return mentions?.isUnderstood ? mentions : undefined;
  } catch (error) {
    // The select is nested too deeply for the stack.
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

function mentionOf(source: Source, pins: Pins, isParent: boolean): Mention {
  const table = source.table as RowTable;
  const used = source.columns.filter(({ isUsed }) => isUsed).map(({ name }) => name);
  const usesEveryUpdate =
    used.length === source.columns.length ||
    used.length > MAX_USED_COLUMNS ||
    used.some((name) => !table.compared.includes(name));
  const changes: Mention['changes'] = isParent ? [['delete']] : [['insert'], ['delete']];
  if (usesEveryUpdate) changes.push(['update']);
  else for (const name of used) changes.push(['update', name]);

  const pin = pins.pinOf(source, ({ name }) => table.indexed.includes(name));
  // A parent that is pinned by its tenant would be dropped by every update in that tenant, such as of `last_seen`.
  const isWorthIt = (found: Pin): boolean =>
    !isParent || usesEveryUpdate || found.every(({ column }) => table.statistics.get(column.name)?.isUnique);
  const unindexed = pin ? [] : (pins.pinOf(source, () => true) ?? []).map(({ column }) => column.name);
  return {
    table,
    pin:
      pin && isWorthIt(pin)
        ? pin.map(({ column, value }) => ({ column: column.name, kind: column.kind as ColumnKind, value }))
        : undefined,
    changes,
    unindexed: [...new Set(unindexed)].filter((name) => !table.indexed.includes(name)),
  };
}

function pinnedNamespaces({ table, pin }: Mention, parameters: readonly unknown[]): string[] | undefined {
  if (!pin) return undefined;
  const namespaces: string[] = [];
  for (const { column, kind, value } of pin) {
    const texts = textsOf(value, kind, parameters);
    if (!texts || namespaces.length + texts.length > MAX_PINNED_VALUES) return undefined;
    for (const text of texts) namespaces.push(table.valueNamespace(column, bucketOf(text)));
  }
  return namespaces;
}
