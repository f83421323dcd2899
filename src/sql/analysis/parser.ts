// Parses SQL text into a `Statement`, with PostgreSQL's own parser. All caches in a process share the parsed
// statements.
import type { Node, SelectStmt } from 'libpg-query';
import { messageOf, TidemarkError } from '../../errors';
import { BoundedMap } from '../../util/bounded-map';
import { shortenBulkInsert } from './bulk-insert';
import { loadParser, type Parser } from './libpg-query';
import { Statement } from './statement';
import { readSyntax } from './syntax';

/** A remembered statement counts for the length of its text, plus `OVERHEAD`. */
const MAX_CACHED_CHARS = 2 ** 22;
const OVERHEAD = 2000;
const MAX_REMEMBERED_LENGTH = MAX_CACHED_CHARS / 16;
/** Parsing holds up the event loop, by about two seconds for this much. */
const MAX_PARSED_LENGTH = 2 ** 22;

let parser: Parser | undefined;
let loadFailure: TidemarkError | undefined;
let loading: Promise<void> | undefined;
/** A new select's tree is needed again at once, and is too large to keep for every statement. */
let latest: { text: string; tree: Node | undefined } | undefined;
const statements = new BoundedMap<string, Statement>(MAX_CACHED_CHARS, {
  weigh: (text) => text.length + OVERHEAD,
});

/** Starts the parser if need be. Returns a promise while it is loading, which `statementOf` must wait for. */
export function parserLoading(): Promise<void> | undefined {
  if (!parser && !loadFailure) loading ??= load();
  return loading;
}

/** Why the parser could not be loaded, if it failed. Every statement then counts as a write to every table. */
export function parserFailure(): TidemarkError | undefined {
  return loadFailure;
}

async function load(): Promise<void> {
  try {
    parser = await loadParser();
  } catch (cause) {
    const message = `The SQL parser did not load, so nothing is cached and every statement invalidates everything. The parser needs WebAssembly, so check for a Node.js flag such as --jitless, or a limit on virtual memory. Cause: ${messageOf(cause)}`;
    loadFailure = new TidemarkError('UNSUPPORTED', message, { cause });
  }
  loading = undefined;
}

/** Nothing while the parser is loading, or if the text is too long to be remembered and would be parsed twice. */
export function statementIfQuick(text: unknown): Statement | undefined {
  return parser && typeof text === 'string' && text.length <= MAX_REMEMBERED_LENGTH
    ? statementOf(text)
    : undefined;
}

/** Parses a text, unless it is remembered. */
export function statementOf(text: string): Statement {
  const known = statements.get(text);
  const canParse = parser !== undefined;
  const statement = known ?? parse(text);
  // A known statement is set again, so that those in use are the last to be forgotten.
  if (canParse && text.length <= MAX_REMEMBERED_LENGTH) statements.set(text, statement);
  return statement;
}

export function parse(text: string): Statement {
  if (!parser) return Statement.unparsed(text, 'the SQL parser did not load');
  try {
    const shortened = shortenBulkInsert(text);
    if (shortened.length > MAX_PARSED_LENGTH) return Statement.unparsed(text, 'it is longer than 4 MiB');
    const { stmts = [] } = shortened.trim() === '' ? {} : parser.parseSync(shortened);
    const nodes = stmts.map(({ stmt }) => stmt as Node);
    if (text.length <= MAX_REMEMBERED_LENGTH) latest = { text, tree: nodes[0] };
    const statement = readSyntax(shortened, nodes);
    // The shortened text has lost the number of rows.
    if (shortened !== text) statement.proposedRows &&= Infinity;
    return statement;
  } catch (error) {
    if (error instanceof parser.SqlError) return Statement.unparsed(text, 'it does not parse');
    // A stack overflow leaves the WebAssembly instance corrupt, so the next text waits for a new one.
    parser = undefined;
    return Statement.unparsed(text, TOO_COMPLEX);
  }
}

/** The tree of a text that is one select. Nothing if the text is very long, or the parser is not ready. */
export function selectTreeOf(text: string): SelectStmt | undefined {
  if (latest?.text !== text && text.length <= MAX_REMEMBERED_LENGTH) parse(text);
  const tree = latest?.text === text ? latest.tree : undefined;
  return tree && 'SelectStmt' in tree ? tree.SelectStmt : undefined;
}

/** The reason given for a text on which the parser crashed. */
export const TOO_COMPLEX = 'the parser failed on it, as on a very deeply nested expression';

/** The tree of a `create function` in PL/pgSQL. `undefined` if it cannot be parsed. */
export function parsePlPgSql(definition: string): object | undefined {
  try {
    return parser?.parsePlPgSQLSync(definition);
  } catch {
    return undefined;
  }
}
