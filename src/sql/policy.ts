// The option `policy`: the application decides, for each select, whether and how long it is cached.
import { DEFAULT_POLICY, FRESHNESS, type Freshness, resolvePolicy } from '../api/options';
import { checkOptions, hasMethods, invalidOption, oneOf } from '../input/options';

/** What a `policy` is told of a select. */
export interface PolicyQuery {
  /** The SQL text, without its parameters. */
  text: string;
  /** The tables and views that the select reads, without their schemas. A view comes with the tables behind it. */
  tables: readonly string[];
}

/** The options that a `policy` gives one select. */
export interface PolicyOptions extends Freshness {
  /**
   * Caches the select even if it uses the clock, random numbers, or a function that is not known to be repeatable.
   * Requires `ttl`. Writes to the query's tables still invalidate the result. Default: `false`.
   */
  force?: boolean;
}

/** Decides how a select is cached: `false` for not at all, `true` or nothing for the defaults, or its own options. */
// biome-ignore lint/suspicious/noConfusingVoidType: a policy may have no return statement on some paths
export type QueryPolicy = (query: PolicyQuery) => boolean | PolicyOptions | null | undefined | void;

const POLICY_OPTIONS = [...FRESHNESS, 'force'];

/** Checks what a policy returned. Returns `undefined` if the query is not to be cached. */
export function readPolicyAnswer(answer: ReturnType<QueryPolicy>): PolicyOptions | undefined {
  if (answer === false) return undefined;
  if (answer === true || answer === undefined || answer === null) return {};
  if (typeof answer !== 'object' || hasMethods(answer, 'then'))
    throw invalidOption(
      'What policy returns',
      "true, false, nothing, or options such as { ttl: '30s' }, and not a promise",
    );
  checkOptions(answer, POLICY_OPTIONS, "policy's result");
  resolvePolicy(DEFAULT_POLICY, answer);
  if (oneOf(answer.force ?? false, [true, false], 'force') && answer.ttl === undefined)
    throw invalidOption("In policy's result, force", "given with a ttl, as in { force: true, ttl: '30s' }");
  return answer;
}
