// What the cached pool relies on inside pg 8: its calls' forms, its results, and its connections' messages.
import type { EventEmitter } from 'node:events';
import type { LoadOptions } from '../../api/options';
import { KEEPS_SESSION, UNCACHED } from '../../contract/uncached';
import { TidemarkError } from '../../errors';
import { hasMethods } from '../../input/options';
import { optionalPeer } from '../../input/peer';

export type Callback = (error: unknown, result?: unknown) => void;

export interface Types {
  getTypeParser(oid: number, format?: string): (text: string) => unknown;
}

/** On a call from Drizzle's `withCache`: the query's own options, and what they add to its key. */
export const QUERY_OPTIONS: unique symbol = Symbol('tidemark.queryOptions');

export interface Config {
  text?: string;
  name?: string;
  values?: unknown[];
  rowMode?: string;
  types?: Types;
  binary?: boolean;
  rows?: number;
  queryMode?: string;
  query_timeout?: number;
  callback?: Callback;
  [KEEPS_SESSION]?: boolean;
  [QUERY_OPTIONS]?: { options: LoadOptions; key: string };
}

/** A cursor, a stream or a `pg.Query`. */
export interface Submittable {
  submit(connection: unknown): unknown;
  handleReadyForQuery(...args: unknown[]): void;
  handleError(...args: unknown[]): void;
  text?: string;
  cursor?: Submittable;
  /** A cursor has these two. It has a connection once it is submitted. */
  close?(callback?: Callback): unknown;
  connection?: unknown;
  /** A readable stream has this. */
  push?(chunk: unknown, ...rest: unknown[]): boolean;
}

export interface Result {
  command: string;
  rowCount: number;
  rows: unknown[];
  fields: object[];
  addFields(fields: object[]): void;
  parseRow(row: unknown): unknown;
}

export interface Notice {
  code: string;
  message: string;
}

export interface Client extends EventEmitter {
  query(...args: unknown[]): unknown;
  end(callback?: Callback): unknown;
  release(error?: unknown): void;
  /** Older versions lack it. */
  getTransactionStatus?(): string | null;
  connection: EventEmitter & { parsedStatements?: Record<string, string> };
  readyForQuery: boolean;
  _queryable: boolean;
  _ending: boolean;
  connectionParameters: Record<string, unknown>;
  binary?: boolean;
  pipeline?: boolean;
  _types: Types;
}

export interface ClientClass {
  Query: new (config: Config) => { _result?: Result };
}

/** A `pg.Pool`. */
export interface PgPool {
  /** Checks a client out of the pool. */
  connect(): Promise<unknown>;
  /** Closes the pool's connections. */
  end(): Promise<void>;
  /** The number of clients in the pool. */
  readonly totalCount: number;
}

export interface Pool extends EventEmitter {
  connect(callback?: (error: unknown, client: Client) => void): unknown;
  query(...args: unknown[]): unknown;
  options: { max: number };
  totalCount: number;
  idleCount: number;
  waitingCount: number;
  _clients?: Client[];
  /** The last one is handed out first. */
  _idle?: { client: Client }[];
  _pulseQueue?(): void;
  ending: boolean;
  end(callback?: Callback): unknown;
  Client: ClientClass;
  [UNCACHED]?: Pool;
}

/** The pool itself, if it is a cached one. */
export function asPool(given: unknown, where: string): Pool {
  const pool = given as Pool;
  if (!hasMethods(pool, 'connect', 'query', 'on') || !pool.options || !pool.Client?.Query)
    throw new TidemarkError(
      'INVALID_ARGUMENT',
      `${where} takes a pg.Pool, not a client or another driver's pool.`,
    );
  refuseNative(pool.Client, where);
  return pool[UNCACHED] ?? pool;
}

/** False for pg-native's client, and for anything that is not pg's. */
export function isPgClientClass(given: Partial<ClientClass> | undefined): boolean {
  return typeof given?.Query === 'function' && new given.Query({})._result !== undefined;
}

export function refuseNative(given: ClientClass, where: string): void {
  if (isPgClientClass(given)) return;
  throw new TidemarkError('UNSUPPORTED', `${where} cannot follow pg-native's transactions. Use pg itself.`);
}

/** A replaced `connect` may support only promises, or only the callback that pg's `query` passes to it. */
export function connectWith(pool: Pool): Promise<Client> {
  if (pool.connect.length === 0) return pool.connect() as Promise<Client>;
  return new Promise((resolve, reject) => {
    const returned = pool.connect((error, client) => (error ? reject(error) : resolve(client)));
    if (returned instanceof Promise) returned.then((client) => client && resolve(client), reject);
  });
}

/** False for an argument of `query` that pg refuses. */
export function isCall(first: unknown): boolean {
  return typeof first === 'string' || (typeof first === 'object' && first !== null);
}

export function usesExtendedProtocol({ name, values, rows, queryMode }: Config): boolean {
  return Boolean(name || values?.length || rows || queryMode);
}

export function isSubmittable(value: unknown): value is Submittable {
  return hasMethods(value, 'submit');
}

/** Reads the arguments of `query` as pg does, without changing the caller's object. */
export function readCall(args: readonly unknown[]): [Config, Callback | undefined] {
  const [first, second, third] = args as [string | Config, unknown, unknown];
  // `text` may be a getter of its class, as in SQL template libraries.
  const config: Config =
    typeof first === 'string'
      ? { text: first }
      : { ...first, text: first.text, values: first.values, name: first.name };
  if (second && typeof second !== 'function') config.values = second as unknown[];
  // Its turn may come later, when the caller has changed the array.
  if (Array.isArray(config.values)) config.values = config.values.slice();
  const callback = third || (typeof second === 'function' ? second : config.callback) || undefined;
  if (callback !== undefined && typeof callback !== 'function')
    throw new TypeError('callback is not a function');
  config.callback = undefined;
  return [config, callback as Callback | undefined];
}

/** Returns the promise, or else calls the callback. An error of the callback's own is thrown, as by pg. */
export function deliver(
  outcome: Promise<unknown>,
  callback: Callback | undefined,
  success: unknown,
): unknown {
  if (!callback) return outcome.catch(rethrowWithCallersStack);
  outcome.then(
    (result) => queueMicrotask(() => callback(success, result)),
    (error) => queueMicrotask(() => callback(error)),
  );
  return undefined;
}

/** As pg does. Otherwise the stack would end at the socket. */
function rethrowWithCallersStack(error: unknown): never {
  if (error instanceof Error) Error.captureStackTrace(error);
  throw error;
}

type Utils = { prepareValue(value: unknown): string | Buffer | null };

export const utils: () => Utils = optionalPeer<Utils>({
  name: 'pg',
  version: '8',
  user: 'cachePool()',
  load: () => require('pg/lib/utils'),
  needs: ['prepareValue'],
});

export const AS_TEXT: Types = { getTypeParser: () => (text) => text };

const CATALOG_TIMEOUT = 60_000;

/**
 * A query of the catalog. The application's type parsers, statement timeout and search path do not apply to it.
 * It has several statements, of which `lastResult` picks the one that matters.
 */
export function catalogCall(text: string): Config {
  const settings = [`statement_timeout = ${CATALOG_TIMEOUT}`, 'search_path = pg_catalog', 'jit = off'];
  return ownCall(`${settings.map((setting) => `set local ${setting};`).join('')}${text}`);
}

/** A query of the package's own. Its values come back as text. */
export function ownCall(text: string, values?: unknown[]): Config {
  return { text, values, types: AS_TEXT, [KEEPS_SESSION]: true };
}

export function lastResult(results: unknown): Result {
  return (Array.isArray(results) ? results.at(-1) : results) as Result;
}
