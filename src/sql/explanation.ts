import type { Plan } from './analysis/plans';
import type { TableExplanation } from './rows/dependencies';

/** What a cached pool would do with a statement. */
export interface Explanation {
  /** True if the statement's result would be cached. */
  cached: boolean;
  /** Why the statement is not cached, if it is not. */
  reason?: string;
  /** The namespaces of the tables that the statement reads. */
  reads: string[];
  /** The namespaces of the tables that the statement writes, and so invalidates. */
  invalidates: string[];
  /** Why the statement also invalidates every table without row triggers, if it does. */
  invalidatesAll?: string;
  /** For a cached select in a database with row triggers: which writes drop its result, for each mention of a table. */
  tables?: TableExplanation[];
}

/** `reason` is why the statement is not cached. */
export function explanationOf(plan: Plan | undefined, reason: string | undefined): Explanation {
  const doubt = plan ? plan.unknownWrites[0]?.why : reason;
  return {
    cached: !reason,
    ...(reason && { reason }),
    reads: [...(plan?.reads ?? [])],
    invalidates: [...(plan?.writes ?? [])],
    ...(doubt && { invalidatesAll: doubt }),
  };
}
