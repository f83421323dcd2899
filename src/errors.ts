import { isNativeError } from 'node:util/types';

/** The kinds of failure, as the `code` of a `TidemarkError` names them. */
export type ErrorCode =
  | 'INVALID_OPTION'
  | 'INVALID_DURATION'
  | 'INVALID_ADDRESS'
  | 'INVALID_KEY'
  | 'INVALID_NAMESPACE'
  | 'INVALID_ARGUMENT'
  | 'UNSTORABLE_VALUE'
  | 'VALUE_TOO_LARGE'
  | 'NOT_A_COUNTER'
  | 'RECURSIVE_LOAD'
  | 'LOAD_TIMEOUT'
  | 'LOAD_FAILED'
  | 'UNREADABLE_ENTRY'
  | 'BODY_LOST'
  | 'TIER_FAILED'
  | 'TIER_TIMEOUT'
  | 'TIER_DOWN'
  | 'TIER_BUSY'
  | 'BUS_DOWN'
  | 'WRITE_FAILED'
  | 'INVALIDATION_FAILED'
  | 'INVALIDATION_LOST'
  | 'COMMITTED_NOT_INVALIDATED'
  | 'UNDECLARED_WRITES'
  | 'CATALOG_FAILED'
  | 'WATCH_FAILED'
  | 'CALLBACK_FAILED'
  | 'UNSUPPORTED'
  | 'CLOSED';

const BRAND = Symbol.for('tidemark.error');

/** The class of all errors that Tidemark creates. They never contain a password or a cached value. */
export class TidemarkError extends Error {
  /** Always `'TidemarkError'`. */
  override readonly name: string = 'TidemarkError';
  /** The kind of failure. It is stable across releases, unlike the message. */
  readonly code: ErrorCode;
  /** The names of the tiers at fault, if any. The bus counts as `'bus'`. */
  readonly tiers: readonly string[];
  /** What the transaction returned, if the code is `COMMITTED_NOT_INVALIDATED`. */
  declare readonly result?: unknown;

  constructor(
    code: ErrorCode,
    message: string,
    options: {
      /** The error that led to this one. Default: none. */
      cause?: unknown;
      /** The names of the tiers at fault. Default: none. */
      tiers?: readonly string[];
    } = {},
  ) {
    super(message, 'cause' in options ? { cause: options.cause } : undefined);
    this.code = code;
    this.tiers = options.tiers ?? [];
  }

  /** True also for an error from another copy of the package, as after a module reload. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: a subclass must match its own instances only
    if (this !== TidemarkError) return Function.prototype[Symbol.hasInstance].call(this, value);
    return typeof value === 'object' && value !== null && BRAND in value;
  }
}
Object.defineProperty(TidemarkError.prototype, BRAND, { value: true });

/**
 * The message of any thrown value. Never throws. A message that is not a string or a number could hold application
 * data, so only its type is given.
 */
export function messageOf(error: unknown): string {
  if (typeof error === 'string') return error;
  try {
    if (!(error instanceof Error) && !isNativeError(error)) return kindOf(error);
    // Node's AggregateError for a refused dual-stack connection has a code and no message.
    const text: unknown = error.message || ((error as { code?: unknown }).code ?? error.name);
    return typeof text === 'string' || typeof text === 'number'
      ? `${text}`
      : `an error whose message is ${kindOf(text)}`;
  } catch {
    return 'an error that cannot be read';
  }
}

/** Names a value's type without showing the value. */
export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (Array.isArray(value)) return 'an array';
  if (typeof value !== 'object') return `a ${typeof value}`;
  const name: unknown = Object.getPrototypeOf(value)?.constructor?.name;
  return typeof name === 'string' && name !== '' && name !== 'Object'
    ? `an instance of ${name}`
    : 'an object';
}

export function closedError(): TidemarkError {
  return new TidemarkError('CLOSED', 'Used after close(). Create a new cache and new storages.');
}

export function committedNotInvalidated(cause: TidemarkError, result: unknown): TidemarkError {
  const message = `The transaction itself went through, so do not repeat it. Its result is in this error's "result". ${messageOf(cause)}`;
  const error = new TidemarkError('COMMITTED_NOT_INVALIDATED', message, { cause, tiers: cause.tiers });
  // Not enumerable, so that logging the error does not print it.
  return Object.defineProperty(error, 'result', { value: result });
}
