// Queues statements for a pool's connections, and tracks the connections that are in use.
//
// pg's own queue is not enough. It makes a caller wait for the connection opened for that caller, even if
// another is free first. It fails the caller if the server refuses that one connection. It also has a time
// limit, and cannot be emptied. Here a statement takes whichever connection is available first.
import type { Socket } from 'node:net';
import type { Pool, PoolClient } from 'pg';
import { socketProgress } from '../../src/util/traffic';

interface Waiter {
  resolve(checkout: Checkout): void;
  reject(error: unknown): void;
}

export interface Checkout {
  readonly client: PoolClient;
  readonly trafficBefore: number;
}

/** The pool has no error listener on a checked-out connection. The running statement gets the error anyway. */
const ignore = (): void => {};

export async function checkOut(pool: Pool): Promise<PoolClient> {
  return (await pool.connect()).on('error', ignore);
}

export function checkIn(client: PoolClient, usable: boolean): void {
  client.release(!usable);
  client.off('error', ignore);
}

export function sizeOf(pool: Pool): number {
  return pool.options?.max ?? 10;
}

function trafficOn(client: PoolClient): number {
  const { connection } = client as unknown as { connection?: { stream?: Socket } };
  return socketProgress(connection?.stream);
}

export class StatementQueue {
  readonly #pool: Pool;
  /** Oldest first. */
  readonly #inUse = new Set<Checkout>();
  readonly #waiters = new Set<Waiter>();
  /** The unanswered requests to the pool, except those that `abortAll` has abandoned. */
  readonly #requests = new Set<Promise<PoolClient>>();
  #progress = 0;

  constructor(pool: Pool) {
    this.#pool = pool;
  }

  get busy(): boolean {
    return this.#inUse.size > 0;
  }

  /** Counts the oldest statement's traffic only. Traffic on other connections would hide a statement that hangs. */
  get progress(): number {
    const [oldest] = this.#inUse;
    return this.#progress + (oldest ? trafficOn(oldest.client) - oldest.trafficBefore : 0);
  }

  acquire(): Promise<Checkout> {
    return new Promise((resolve, reject) => {
      this.#waiters.add({ resolve, reject });
      this.#requestConnections();
    });
  }

  /** Returns false if `abortAll` has already dropped the connection. */
  release(checkout: Checkout, usable: boolean): boolean {
    const [oldest] = this.#inUse;
    if (checkout === oldest) this.#progress = this.progress + 1;
    if (!this.#inUse.delete(checkout)) return false;
    // The user's own queries that wait in the pool keep their turn.
    if (usable && !this.#pool.waitingCount) this.#assign(checkout.client);
    else checkIn(checkout.client, usable);
    this.#requestConnections();
    return true;
  }

  /** Drops the connections that are in use, and rejects the statements that have not started. */
  abortAll(reason: Error): void {
    this.#rejectWaiters(reason);
    this.#requests.clear();
    for (const { client } of this.#inUse) checkIn(client, false);
    this.#inUse.clear();
  }

  #requestConnections(): void {
    const pool = this.#pool;
    const wanted = Math.min(this.#waiters.size, sizeOf(pool) - this.#inUse.size);
    // An earlier request may be waiting for a slow new connection, while another connection has become idle.
    const unclaimed = Math.min(wanted, pool.idleCount) - pool.waitingCount;
    for (let count = Math.max(wanted - this.#requests.size, unclaimed || 0); count > 0; count--) {
      const request = checkOut(pool);
      this.#requests.add(request);
      request.then(
        (client) => {
          this.#requests.delete(request);
          this.#assign(client);
        },
        (error: unknown) => {
          // If the server refuses one more connection, the queue continues on the connections that are already
          // open.
          if (this.#requests.delete(request) && this.#requests.size === 0 && !this.busy)
            this.#rejectWaiters(error);
        },
      );
    }
  }

  #assign(client: PoolClient): void {
    const [waiter] = this.#waiters;
    if (waiter) {
      const checkout = { client, trafficBefore: trafficOn(client) };
      this.#waiters.delete(waiter);
      this.#inUse.add(checkout);
      waiter.resolve(checkout);
    } else checkIn(client, true);
  }

  #rejectWaiters(error: unknown): void {
    for (const { reject } of this.#waiters) reject(error);
    this.#waiters.clear();
  }
}
