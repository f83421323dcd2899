import { type Cell, directAccess } from '../src/contract/direct';
import { recreatable } from '../src/contract/recreate';
import type { Storage, StorageItem, StorageSwap } from '../src/contract/storage';
import { type Clock, systemClock } from '../src/core/runtime/clock';
import { checkOptions, hasMethods, integer, invalidOption, oneOf } from '../src/input/options';
import { matchesExpected, ownCopy } from '../src/util/bytes';
import { createPolicy, type Eviction, Item } from './eviction';

/** Options of `memory()`. */
export interface MemoryOptions {
  /** The most keys that the storage holds, counting one version key for each namespace and tag. Default: 1,000,000. */
  maxEntries?: number;
  /** The most bytes that the storage holds, counting keys and bookkeeping. Default: 128 MiB. */
  maxBytes?: number;
  /** How to choose the key to evict when the storage is full. Default: `'s3-fifo'`. */
  eviction?: Eviction;
  /** Keeps values decoded and deeply frozen, and gives every caller the same object. Default: `false`. */
  shareValues?: boolean;
  /** The source of time for expiry, for tests. Default: the system clock. */
  clock?: Clock;
}

/** Roughly how many bytes V8 uses for each key, besides the key's text and its value. */
const OVERHEAD = 400;
const MEMO_OVERHEAD = 750;
const PAGE_SIZE = 1000;

class MemoryCell extends Item implements Cell {
  value: Buffer | undefined = undefined;
  forget: (() => void) | undefined = undefined;
  expiresAt = 0;
  size = 0;
}

function setForget(cell: MemoryCell, forget: (() => void) | undefined): void {
  cell.forget?.();
  cell.forget = forget;
}

/** A storage in this process's memory, bounded by keys and by bytes. It runs no timer. */
export function memory(options: MemoryOptions = {}): Storage {
  checkOptions(options, ['maxEntries', 'maxBytes', 'eviction', 'shareValues', 'clock'], 'memory()');
  const maxEntries = integer(options.maxEntries ?? 1_000_000, 'maxEntries', 1, 2 ** 23);
  const maxBytes = integer(options.maxBytes ?? 128 * 2 ** 20, 'maxBytes', 1);
  const shareValues = oneOf(options.shareValues ?? false, [true, false], 'shareValues');
  const { clock = systemClock } = options;
  if (!hasMethods(clock, 'now')) throw invalidOption('clock', 'an object with a now() method');
  const policy = createPolicy(options.eviction);
  const cells = new Map<string, MemoryCell>();
  let sweep = cells.values();
  let bytes = 0;
  let evictions = 0;

  function findUnexpired(key: string, now: number): MemoryCell | undefined {
    const cell = cells.get(key);
    if (!cell || now < cell.expiresAt) return cell;
    remove(cell);
    return undefined;
  }

  function remove(cell: MemoryCell | undefined): void {
    if (!cell) return;
    cells.delete(cell.key);
    policy.remove(cell);
    bytes -= cell.size;
    cell.value = undefined;
    setForget(cell, undefined);
  }

  function evict(): void {
    remove(policy.victim() as MemoryCell);
    evictions++;
  }

  function put(key: string, value: Uint8Array, ttl: number, now: number): void {
    const size = value.length + key.length + OVERHEAD;
    if (size > maxBytes) {
      remove(cells.get(key));
      return;
    }
    sweepOne(now);
    sweepOne(now);
    // Room is made first, so that a policy never picks the very key that is being written.
    let cell = cells.get(key);
    while (bytes + size - (cell?.size ?? 0) > maxBytes || (!cell && cells.size >= maxEntries)) {
      evict();
      cell = cells.get(key);
    }
    if (!cell) {
      cell = new MemoryCell(key);
      cells.set(key, cell);
      policy.add(cell);
    }
    bytes += size - cell.size;
    cell.size = size;
    cell.value = ownCopy(value);
    setForget(cell, undefined);
    cell.expiresAt = now + ttl;
  }

  /** Checks one key for expiry. Each write does a little of this work, so that no timer is needed. */
  function sweepOne(now: number): void {
    const { value: cell } = sweep.next();
    if (!cell) sweep = cells.values();
    else if (now >= cell.expiresAt) remove(cell);
  }

  const storage: Storage = {
    name: 'memory',
    local: true,

    async getMany(keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
      const now = clock.now();
      return keys.map((key) => {
        const cell = findUnexpired(key, now);
        if (cell) policy.touch(cell);
        return cell?.value;
      });
    },

    async setMany(items: readonly StorageItem[]): Promise<void> {
      const now = clock.now();
      for (const { key, value, ttl } of items) put(key, value, ttl, now);
    },

    async deleteMany(keys: readonly string[]): Promise<void> {
      for (const key of keys) remove(cells.get(key));
    },

    async swapMany(swaps: readonly StorageSwap[]): Promise<boolean[]> {
      const now = clock.now();
      return swaps.map(({ key, expected, value, ttl }) => {
        const cell = findUnexpired(key, now);
        if (!matchesExpected(cell?.value, expected)) return false;
        if (value) put(key, value, ttl, now);
        else remove(cell);
        return true;
      });
    },

    async *list(prefix: string): AsyncGenerator<string[]> {
      const keys = [...cells.keys()].filter((key) => key.startsWith(prefix));
      for (let i = 0; i < keys.length; i += PAGE_SIZE) yield keys.slice(i, i + PAGE_SIZE);
    },

    usage: () => ({ entries: cells.size, bytes, evictions }),
  };

  directAccess.set(storage, {
    getMany: storage.getMany,
    shareValues,
    find: (key) => cells.get(key),
    remember(found: Cell, forget: () => void, memoBytes: number): void {
      const cell = found as MemoryCell;
      const size = (cell.value as Buffer).length + cell.key.length + OVERHEAD + MEMO_OVERHEAD + memoBytes;
      setForget(cell, forget);
      if (size > maxBytes) {
        setForget(cell, undefined);
        return;
      }
      bytes += size - cell.size;
      cell.size = size;
      while (bytes > maxBytes) evict();
    },
    touch(cell: Cell): void {
      if (cell.value) policy.touch(cell as MemoryCell);
    },
  });
  return recreatable(() => memory(options), storage);
}
