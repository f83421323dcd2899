// Finds the tables in a PostgreSQL statement. Drizzle's own list leaves out subqueries in conditions and
// relational queries. Naming too many only costs hits, so anything in a table's place counts as one.

export interface Statement {
  reads: string[];
  writes: string[];
  /** False if it takes locks, or calls a function whose result changes by itself. */
  repeatable: boolean;
}

const TOKEN =
  /--.*|\/\*[\s\S]*?\*\/|[eE]'(?:[^'\\]|\\[\s\S]|'')*'|'[^']*'|\$([A-Za-z_]\w*|)\$[\s\S]*?\$\1\$|"(?:[^"]|"")*"|[\p{L}_][\p{L}\p{N}_$]*|\S/gu;
const ENDS_LIST =
  /^(select|where|group|having|window|order|limit|offset|fetch|for|union|intersect|except|returning|set|values|;)$/;
const BEFORE_NAME = /^(only|lateral|table|concurrently)$/;
const OPENS_SUBQUERY = /^(select|with|values)$/;
const CHANGING_VALUE =
  /^('(now|today|tomorrow|yesterday)'|current_(date|time|timestamp|user|role|schema)|localtime|localtimestamp|session_user)$/;
const CHANGING_FUNCTION =
  /^(now|age|random|timeofday|\w+_timestamp(?<!to_timestamp|make_timestamp)|(next|curr|set|last)val|gen_random_\w+|uuid\w+|current_setting|set_config|pg_\w+)$/;

export function readStatement(sql: string): Statement {
  const tokens = Array.from(sql.matchAll(TOKEN), ([text]) =>
    text[0] === '"' ? text : text.toLowerCase(),
  ).filter((text) => !text.startsWith('--') && !text.startsWith('/*'));
  const reads = new Set<string>();
  const writes = new Set<string>();
  let repeatable = true;
  /** For each open bracket: where the names after a comma go, if it is in a list of tables. */
  const lists: (Set<string> | undefined)[] = [undefined];
  /** Where the next name goes. */
  let next: Set<string> | undefined;

  for (const [i, token] of tokens.entries()) {
    const [before, after] = [tokens[i - 1], tokens[i + 1]];
    const depth = lists.length - 1;
    if (token === '(' || token === '[') {
      lists.push(next);
    } else if (token === ')' || token === ']') {
      if (depth > 0) lists.pop();
      next = undefined;
    } else if (token === ',') {
      next = lists[depth];
    } else if (next && !OPENS_SUBQUERY.test(token)) {
      // The schema is left out, so that a table is one namespace however it is reached.
      if (BEFORE_NAME.test(token) || token === '.' || after === '.') continue;
      next.add(token[0] === '"' ? token.slice(1, -1).replaceAll('""', '"') : token);
      next = undefined;
    } else if (before === '.' || (token === 'with' && before !== '(')) {
      // A column that is named like a keyword, or the "with" of "with ordinality".
    } else if (token === 'from' || token === 'join' || token === 'table') {
      next = before === 'delete' ? writes : reads;
      lists[depth] = reads;
    } else if (token === 'truncate') {
      next = lists[depth] = writes;
    } else if (token === 'into' || (token === 'view' && before === 'materialized')) {
      next = writes;
    } else if ((token === 'update' || token === 'share') && (before === 'for' || before === 'key')) {
      repeatable = false;
    } else if (token === 'update' && after !== 'set') {
      next = writes;
    } else if (ENDS_LIST.test(token) || OPENS_SUBQUERY.test(token)) {
      next = lists[depth] = undefined;
    }
    if (CHANGING_VALUE.test(token) || (after === '(' && CHANGING_FUNCTION.test(token))) repeatable = false;
  }
  return { reads: [...reads], writes: [...writes], repeatable };
}
