import { Socket } from 'node:net';
import { Pool } from 'pg';
import { closedError, messageOf, TidemarkError } from '../../src/errors';

/** A `pg.Pool`. */
export interface PostgresPool {
  readonly totalCount: number;
  query(text: string, values?: unknown[]): Promise<unknown>;
}

export interface Rows {
  rows: { id: Buffer; key: Buffer | null; value: Buffer }[];
  rowCount: number;
}

/** Runs statements on the user's pool, or on one of its own that it can always get rid of. */
export class Connections {
  readonly #target: string | PostgresPool;
  readonly #sockets = new Set<Socket>();
  #own: Pool | undefined;
  #closed = false;

  constructor(target: string | PostgresPool) {
    // A single client would mix the cache's statements into the user's transactions.
    const isPool = typeof target === 'object' && typeof target?.totalCount === 'number';
    if (!isPool && !(typeof target === 'string' && /^postgres(ql)?:\/\//.test(target.trim()))) {
      const message =
        'postgres() takes a pg.Pool, or an address such as postgres://user:password@host/database.';
      throw new TidemarkError('INVALID_ADDRESS', message);
    }
    this.#target = target;
  }

  async query(text: string, values?: unknown[]): Promise<Rows> {
    if (this.#closed) throw closedError();
    try {
      const pool = typeof this.#target === 'string' ? this.#open(this.#target) : this.#target;
      return (await pool.query(text, values)) as Rows;
    } catch (error) {
      // The error's other fields can hold a row's contents or the address.
      throw Object.assign(new Error(messageOf(error)), { code: (error as { code?: string }).code });
    }
  }

  /** `end()` alone would wait for a frozen server for ever. */
  reset(): void {
    this.#own?.end().catch(() => {});
    this.#own = undefined;
    for (const socket of this.#sockets) socket.destroy();
  }

  close(): void {
    this.#closed = true;
    this.reset();
  }

  #open(url: string): PostgresPool {
    const stream = (): Socket => {
      const socket = new Socket().on('close', () => this.#sockets.delete(socket));
      this.#sockets.add(socket);
      return socket;
    };
    // An idle connection that breaks is replaced by the next call.
    this.#own ??= new Pool({ connectionString: url.trim(), stream, connectionTimeoutMillis: 5000 }).on(
      'error',
      () => {},
    );
    return this.#own;
  }
}
