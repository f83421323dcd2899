import { DEFAULT_POLICY, FRESHNESS, type Freshness, resolvePolicy } from '../api/options';
import { invalidOption, oneOf } from '../input/options';
import type { QueryPolicy } from './policy';
import type { QueryStats } from './stats';

/** What `cachePool` and Drizzle's `withCache` both take. */
export interface SqlOptions extends Freshness {
  /**
   * Maps the name of a trigger, a function or a table to the other tables that it writes. `{ check_stock: [] }`
   * says that `check_stock` writes no other table. An undeclared trigger or function that runs SQL invalidates
   * every table. Default: `{}`.
   */
  affects?: Readonly<Record<string, readonly string[]>>;
  /**
   * What a committed write does if its invalidation fails: resolve and `'report'` to `onError`, or `'reject'`. The
   * invalidation is retried either way. Default: `'report'` for a cached pool, and `'reject'` for Drizzle.
   */
  failedInvalidation?: 'report' | 'reject';
}

export const SQL_OPTIONS: readonly string[] = ['affects', 'failedInvalidation', ...FRESHNESS];

export interface SqlSettings {
  affects: Map<string, readonly string[]>;
  rejectsFailedInvalidation: boolean;
  freshness: Freshness;
  policy?: QueryPolicy;
  stats?: QueryStats;
}

/** `nameOf` turns each table into text, or throws. */
export function resolveSqlOptions(
  options: SqlOptions,
  defaultFailedInvalidation: 'report' | 'reject',
  nameOf: (table: unknown) => string = (table) => tableName(table, 'affects'),
): SqlSettings {
  const { affects = {}, failedInvalidation = defaultFailedInvalidation, ...freshness } = options;
  resolvePolicy(DEFAULT_POLICY, freshness);
  const entries = typeof affects === 'object' && affects !== null ? Object.entries(affects) : undefined;
  if (!entries?.every(([, others]) => Array.isArray(others)))
    throw invalidOption('affects', "like { check_stock: [], users: ['audit'] }");
  return {
    affects: new Map(entries.map(([key, others]) => [key, others.map(nameOf)])),
    rejectsFailedInvalidation:
      oneOf(failedInvalidation, ['report', 'reject'], 'failedInvalidation') === 'reject',
    freshness,
  };
}

export function tableName(name: unknown, option: string): string {
  if (typeof name === 'string' && /^[^\0]{1,200}$/.test(name)) return name;
  throw invalidOption(`Each table in ${option}`, "a name such as 'users' or 'shop.orders'");
}
