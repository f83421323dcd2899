import { recreatable } from '../../src/contract/recreate';
import type { Storage, StorageItem, StorageSwap } from '../../src/contract/storage';
import { storagePools, UNCACHED } from '../../src/contract/uncached';
import { checkOptions, invalidOption } from '../../src/input/options';
import { asBuffer, digestOf } from '../../src/util/bytes';
import { type PostgresPool, StatementRunner } from './pool';
import { PAGE_SIZE, statementsFor } from './statements';
import type { Rows } from './transaction';

export type { PostgresPool } from './pool';

/** Options of `postgres()`. */
export interface PostgresOptions {
  /** The table for the entries, as `name` or `schema.name`. It is created if it is missing. Default: `'tidemark'`. */
  table?: string;
}

type Write = Omit<StorageSwap, 'expected'> & Partial<Pick<StorageSwap, 'expected'>>;

const NO_SUCH_TABLE = '42P01';
const SWEEP_INTERVAL = 60_000;

/** A storage in one PostgreSQL table. It takes a connection URL or a `pg` pool, and connects on first use. */
export function postgres(target: string | PostgresPool, options: PostgresOptions = {}): Storage {
  checkOptions(options, ['table'], 'postgres()');
  const sql = statementsFor(quoteTableName(options.table ?? 'tidemark'));
  // Through a cached pool, each write of the cache would invalidate, and so write again.
  const uncached: string | PostgresPool = Reflect.get(Object(target), UNCACHED) ?? target;
  const runner = new StatementRunner(uncached);
  if (typeof uncached === 'object') storagePools.add(uncached);
  let sweptAt = -Infinity;

  async function query(text: string, values: unknown[]): Promise<Rows> {
    try {
      return await runner.query(text, values);
    } catch (error) {
      if ((error as { code?: string }).code !== NO_SUCH_TABLE) throw error;
    }
    // Creating the table fails if another caller created it first. That matters only if the table is still
    // missing.
    const failure = await runner.query(sql.create).then(
      () => undefined,
      (error: unknown) => error,
    );
    return runner.query(text, values).catch((error: { code?: string }) => {
      throw error.code === NO_SUCH_TABLE && failure ? failure : error;
    });
  }

  /** Runs a write statement, and resolves with the keys of the rows that it returned. */
  async function write(text: string, writes: readonly Write[]): Promise<string[]> {
    if (writes.length === 0) return [];
    const ids = writes.map(({ key }) => digestOf(key));
    const { rows } = await query(text, [
      ids,
      writes.map(({ key }) => Buffer.from(key)),
      writes.map(({ value }) => value && asBuffer(value)),
      writes.map(({ ttl }) => (ttl === Infinity ? null : ttl)),
      writes.map(({ expected }) => expected && asBuffer(expected)),
    ]);
    void sweepIfDue();
    const done = new Set(rows.map(({ id }) => id.toString('hex')));
    return writes.filter((_, i) => done.has(ids[i].toString('hex'))).map(({ key }) => key);
  }

  /** Deletes expired rows. Writes trigger the sweep, so that an idle storage needs no timer. */
  async function sweepIfDue(): Promise<void> {
    if (performance.now() - sweptAt < SWEEP_INTERVAL) return;
    try {
      do sweptAt = performance.now();
      while ((await runner.query(sql.sweep)).rowCount === PAGE_SIZE);
    } catch {
      // Expired rows are never read, and the next sweep deletes them. Reads and writes report the failure.
    }
  }

  async function getMany(keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    if (keys.length === 0) return [];
    const ids = keys.map(digestOf);
    const { rows } = await query(sql.get, [ids]);
    const values = new Map(rows.map(({ id, value }) => [id.toString('hex'), value]));
    return ids.map((id) => values.get(id.toString('hex')));
  }

  const storage: Storage = {
    name: 'postgres',
    timeout: 2000,
    getMany,
    async setMany(items: readonly StorageItem[]): Promise<void> {
      await write(sql.set, items);
    },
    async deleteMany(keys: readonly string[]): Promise<void> {
      if (keys.length > 0) await query(sql.remove, [keys.map(digestOf)]);
    },
    async swapMany(swaps: readonly StorageSwap[]): Promise<boolean[]> {
      const where = (expects: boolean, stores: boolean): StorageSwap[] =>
        swaps.filter(({ expected, value }) => Boolean(expected) === expects && Boolean(value) === stores);
      const mustBeAbsent = where(false, false).map(({ key }) => key);
      const [stored, ...done] = await Promise.all([
        getMany(mustBeAbsent),
        write(sql.add, where(false, true)),
        write(sql.replace, where(true, true)),
        write(sql.removeIf, where(true, false)),
      ]);
      const won = new Set([...mustBeAbsent.filter((_, i) => !stored[i]), ...done.flat()]);
      return swaps.map(({ key }) => won.has(key));
    },
    async *list(prefix: string): AsyncGenerator<string[]> {
      let after: Buffer | undefined = Buffer.alloc(0);
      while (after) {
        const { rows }: Rows = await query(sql.list, [after, Buffer.from(prefix)]);
        yield rows.flatMap(({ key }) => (key ? [key.toString()] : []));
        after = rows[PAGE_SIZE - 1]?.id;
      }
    },
    pendingConnection: () => runner.connect(),
    serverProgress: () => runner.progress,
    reset: () => runner.reset(),
    close: async () => runner.close(),
  };
  return recreatable(() => postgres(target, options), storage);
}

function quoteTableName(table: string): string {
  const parts = typeof table === 'string' ? table.split('.') : [];
  const fits = (part: string): boolean =>
    part !== '' && !part.includes('\0') && Buffer.byteLength(part) <= 63;
  if (parts.length === 0 || parts.length > 2 || !parts.every(fits)) {
    throw invalidOption('table', 'a name or schema.name, each part of 1 to 63 bytes');
  }
  return parts.map((part) => `"${part.replaceAll('"', '""')}"`).join('.');
}
