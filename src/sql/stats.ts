// Counts what the cache does for each statement, for `queryStats`.
import { BoundedMap } from '../util/bounded-map';
import { withoutLiterals } from './analysis/literals';
import type { Statement } from './analysis/statement';

/** One statement's counts in this process, as `queryStats` returns them. */
export interface StatementStats {
  /** The SQL, with `?` in place of each string and number. Statements that differ only in those are counted together. */
  text: string;
  /** Calls that the cache answered, or that shared another call's query. */
  hits: number;
  /** Queries that were sent to fill the cache, background refreshes included. */
  misses: number;
  /** Calls that went straight to the database, without the cache. */
  uncached: number;
  /** Why the latest uncached call was not cached. */
  reason?: string;
  /** Milliseconds that the misses and the uncached calls waited for the database. */
  timeSpent: number;
  /** An estimate of the milliseconds saved: the hits, times the average time of a miss. */
  timeSaved: number;
}

interface Counts extends Omit<StatementStats, 'timeSaved'> {
  timeOfMisses: number;
}

/** At least this many of the latest statements are kept, and at most twice as many. */
const MAX_STATEMENTS = 500;
const MAX_TEXT_LENGTH = 8000;

const texts = new WeakMap<Statement, string>();

export class QueryStats {
  readonly #byText = new BoundedMap<string, Counts>(MAX_STATEMENTS);

  countHit(statement: Statement): void {
    this.#countsOf(statement).hits++;
  }

  countMiss(statement: Statement, time: number): void {
    const counts = this.#countsOf(statement);
    counts.misses++;
    counts.timeSpent += time;
    counts.timeOfMisses += time;
  }

  countUncached(statement: Statement, reason: string, time: number): void {
    const counts = this.#countsOf(statement);
    counts.uncached++;
    counts.reason = reason;
    counts.timeSpent += time;
  }

  snapshot(): StatementStats[] {
    return this.#byText
      .values()
      .map(({ timeOfMisses, ...counts }) => ({
        ...counts,
        timeSaved: counts.misses === 0 ? 0 : (counts.hits * timeOfMisses) / counts.misses,
      }))
      .sort((a, b) => b.timeSpent - a.timeSpent);
  }

  #countsOf(statement: Statement): Counts {
    const text = texts.get(statement) ?? rememberText(statement);
    const counts = this.#byText.get(text) ?? {
      text,
      hits: 0,
      misses: 0,
      uncached: 0,
      timeSpent: 0,
      timeOfMisses: 0,
    };
    // Setting it again keeps the statements that are in use.
    this.#byText.set(text, counts);
    return counts;
  }
}

function rememberText(statement: Statement): string {
  const start = statement.text.slice(0, MAX_TEXT_LENGTH);
  // In a text that does not parse, a stray quote may have put a part of a value outside its string.
  const masked = withoutLiterals(statement.isParsed ? start : start.replace(/['"].*/s, '…'));
  // A copy, because a part of a string keeps the whole string in memory, with its values.
  const text = Buffer.from(masked).toString();
  texts.set(statement, text);
  return text;
}
