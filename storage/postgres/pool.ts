import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Pool, PoolClient } from 'pg';
import { closedError, messageOf, TidemarkError } from '../../src/errors';
import { singleFlight, withTimeout } from '../../src/util/async';
import { isStockPool } from '../../src/util/stock-pg';
import { pg, requireSocketFactory } from './peer';
import { checkIn, checkOut, StatementQueue, sizeOf } from './statement-queue';
import { type Rows, runInTransaction } from './transaction';

/** A `pg.Pool`. */
export interface PostgresPool {
  /** The number of clients in the pool. */
  readonly totalCount: number;
  /** Runs a statement on one of the pool's clients. */
  query(text: string, values?: unknown[]): Promise<unknown>;
}

/** A URL, or one of pg's two forms for the folder of a Unix socket. */
const ADDRESS = /^(postgres(ql)?:\/\/|socket:|\/)/i;
const CONNECT_TIMEOUT = 5000;
/** How long an idle connection has to show that it is alive. */
const CHECK_TIMEOUT = 1000;
/** A serialization failure and a deadlock. The server has rolled the statement back, so a retry is safe. */
const RETRYABLE_CODES = ['40001', '40P01'];
const MAX_ATTEMPTS = 10;

/** Runs statements on the user's pool, or on a pool of its own, which it can close even if the server is frozen. */
export class StatementRunner {
  readonly #pool: Pool;
  readonly #ownsPool: boolean;
  /** Undefined for a wrapper or a subclass of pg's pool, which gets every statement through its own `query`. */
  readonly #queue: StatementQueue | undefined;
  readonly #sockets = new Set<Socket>();
  /** True after a connection was lost or hung, since the idle connections may then be dead too. */
  #mustCheckIdle = false;
  #resets = 0;
  #closed = false;

  constructor(target: string | PostgresPool) {
    pg();
    // A single client would mix the cache's statements into the user's transactions.
    const isPool = typeof target === 'object' && typeof target?.totalCount === 'number';
    if (!isPool && !(typeof target === 'string' && ADDRESS.test(target.trim()))) {
      const message =
        'postgres() takes a pg.Pool, or an address such as postgres://user:password@host/database.';
      throw new TidemarkError('INVALID_ADDRESS', message);
    }
    this.#ownsPool = !isPool;
    this.#pool = typeof target === 'string' ? this.#createPool(target) : (target as Pool);
    this.#queue = isStockPool(this.#pool) ? new StatementQueue(this.#pool) : undefined;
  }

  get progress(): number {
    return this.#queue?.progress ?? 0;
  }

  async query(text: string, values?: unknown[]): Promise<Rows> {
    const resets = this.#resets;
    for (let attempt = 1; ; attempt++) {
      if (this.#closed) throw closedError();
      try {
        return await this.#run(text, values);
      } catch (error) {
        const failure = sanitizeError(error);
        if (attempt === MAX_ATTEMPTS || !RETRYABLE_CODES.includes(failure.code ?? '')) throw failure;
        await sleep(Math.random() * 2 ** attempt);
        // After a reset the cache has given up on this write, so the write must not be applied later.
        if (resets !== this.#resets) throw failure;
      }
    }
  }

  connect(): Promise<void> | undefined {
    if (this.#closed) return Promise.reject(closedError());
    const hasConnection =
      !this.#queue || (!this.#mustCheckIdle && (this.#queue.busy || this.#pool.idleCount > 0));
    return hasConnection ? this.#connectOnce.running : this.#connectOnce();
  }

  readonly #connectOnce = singleFlight(() =>
    withTimeout(this.#establish(), CONNECT_TIMEOUT, 'no connection within 5 seconds', { ref: false }).catch(
      (error: unknown) => Promise.reject(sanitizeError(error)),
    ),
  );

  /** Leaves a connection attempt alone: it has its own timeout, and may need longer than a call's deadline. */
  reset(): void {
    this.#resets++;
    this.#mustCheckIdle = true;
    this.#queue?.abortAll(this.#closed ? closedError() : new Error('no answer in time'));
  }

  close(): void {
    this.#closed = true;
    this.reset();
    if (this.#ownsPool) this.#pool.end().catch(() => {});
    // `end()` alone would wait for a frozen server for ever.
    for (const socket of this.#sockets) socket.destroy();
  }

  async #run(text: string, values?: unknown[]): Promise<Rows> {
    if (!this.#queue) return (await this.#pool.query(text, values)) as Rows;
    const checkout = await this.#queue.acquire();
    let usable = true;
    try {
      return await runInTransaction(checkout.client, text, values);
    } catch (error) {
      // Only an error from the server has a severity. The connection is then rolled back, which is cheaper than
      // a new one.
      usable =
        Boolean((error as { severity?: string }).severity) && (await succeeds(checkout.client, 'rollback'));
      throw error;
    } finally {
      if (this.#queue.release(checkout, usable) && !usable) this.#mustCheckIdle = true;
    }
  }

  /** Checks out and tests any idle connections that may be dead. Resolves when one answers or a new one is made. */
  async #establish(): Promise<void> {
    const pool = this.#pool;
    const isFull = pool.totalCount >= sizeOf(pool);
    // If the pool is full, one idle connection is dropped at once, to make room for the new connection.
    const checks = Array.from({ length: this.#mustCheckIdle ? pool.idleCount : 0 }, (_, i) =>
      checkIdleConnection(pool, isFull && i === 0 ? 0 : CHECK_TIMEOUT),
    );
    this.#mustCheckIdle = false;
    const fresh = checkOut(pool).then((client) => checkIn(client, true));
    await Promise.any([fresh, ...checks]).catch(() => fresh);
  }

  #createPool(url: string): Pool {
    requireSocketFactory();
    const stream = (): Socket => {
      const socket = new Socket().on('close', () => this.#sockets.delete(socket));
      this.#sockets.add(socket);
      return socket;
    };
    const pool = new (pg().Pool)({
      connectionString: url.trim(),
      stream,
      connectionTimeoutMillis: CONNECT_TIMEOUT,
    });
    // An idle connection that breaks is replaced by the next call.
    return pool.on('error', () => {});
  }
}

/** Copies only the message and the code. The error's other fields can hold a row's contents or the address. */
function sanitizeError(error: unknown): Error & { code?: string } {
  if (error instanceof TidemarkError) return error;
  return Object.assign(new Error(messageOf(error)), { code: (error as { code?: string }).code });
}

/** Tests an idle connection instead of just dropping it, since it may be the user's, and healthy. */
async function checkIdleConnection(pool: Pool, timeout: number): Promise<void> {
  const client = await checkOut(pool);
  const answer = withTimeout(succeeds(client, 'select'), timeout, 'no answer in time', { ref: false });
  const alive = await answer.catch(() => false);
  checkIn(client, alive);
  if (!alive) throw new Error('the connection is dead');
}

function succeeds(client: PoolClient, text: string): Promise<boolean> {
  return client.query(text).then(
    () => true,
    () => false,
  );
}
