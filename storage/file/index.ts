import { resolve } from 'node:path';
import { recreatable } from '../../src/contract/recreate';
import type { Storage, StorageItem } from '../../src/contract/storage';
import { closedError } from '../../src/errors';
import { checkOptions, integer, invalidOption, oneOf } from '../../src/input/options';
import { inParallel } from '../../src/util/parallel';
import { createPolicy, type Eviction } from '../eviction';
import { PendingWrites } from '../pending-writes';
import { BLOCK_BYTES, DiskBudget } from './budget';
import { Folder, nameOf, PARALLEL } from './folder';
import { limiter } from './handles';

/** Options of `file()`. */
export interface FileOptions {
  /** The most bytes that the storage's files may take, counted in blocks of 4 KiB. Default: 1 GiB. */
  maxBytes?: number;
  /** How to choose the file to evict when the storage is full. Default: `'s3-fifo'`. */
  eviction?: Eviction;
  /** True if each machine has its own folder, so that the tier behaves like memory. Default: `false`. */
  local?: boolean;
}

/** A storage in a folder, which several processes may share. It makes the folder on first use. */
export function file(path: string, options: FileOptions = {}): Storage {
  if (typeof path !== 'string' || path === '' || path.includes('\0')) {
    throw invalidOption('The first argument of file()', "a folder's path");
  }
  checkOptions(options, ['maxBytes', 'eviction', 'local'], 'file()');
  const maxBytes = integer(options.maxBytes ?? 2 ** 30, 'maxBytes', BLOCK_BYTES);
  const folder = new Folder(resolve(path), maxBytes - (maxBytes % BLOCK_BYTES));
  const budget = new DiskBudget(folder, createPolicy(options.eviction), maxBytes);
  const pendingWrites = new PendingWrites();
  let closed = false;

  async function read<T>(key: string, operation: (name: string) => Promise<T>): Promise<T> {
    if (closed) throw closedError();
    const name = nameOf(key);
    const found = await operation(name);
    if (found) budget.touch(name);
    return found;
  }

  async function write(key: string, operation: () => Promise<number | undefined>): Promise<boolean> {
    if (closed) throw closedError();
    try {
      const size = await operation();
      await (size === undefined ? remove([key]) : budget.admit(nameOf(key), size));
      return size !== undefined;
    } catch (cause) {
      if ((cause as NodeJS.ErrnoException).code !== 'ENOSPC') throw cause;
      throw new Error('The disk is full. Free some space, or lower maxBytes.', { cause });
    } finally {
      budget.scanIfDue();
    }
  }

  async function remove(keys: readonly string[]): Promise<void> {
    if (closed) throw closedError();
    const names = keys.map(nameOf);
    await folder.remove(names, true);
    for (const name of names) budget.forget(name);
  }

  const storage: Storage = {
    name: 'file',
    local: oneOf(options.local ?? false, [true, false], 'local'),
    scattered: true,
    timeout: 5000,
    getMany: (keys: readonly string[]) =>
      inParallel(keys, PARALLEL, (key) => read(key, (name) => folder.read(name))),
    setMany: (items: readonly StorageItem[]) =>
      pendingWrites.write(items, PARALLEL, (item, isCancelled) =>
        write(item.key, () => folder.write(item, isCancelled)),
      ),
    deleteMany(keys: readonly string[]): Promise<void> {
      pendingWrites.cancel(keys);
      return remove(keys);
    },
    setStream: (key: string, chunks: AsyncIterable<Uint8Array>, ttl: number) =>
      write(key, () => folder.writeStream(key, chunks, ttl)),
    getStream: (key: string) => read(key, (name) => folder.stream(name)),
    async *list(prefix: string): AsyncGenerator<string[]> {
      for await (const names of folder.names()) {
        const keys = await inParallel(names, PARALLEL, (name) => folder.keyOf(name));
        yield keys.filter((key): key is string => key?.startsWith(prefix) === true);
      }
    },
    serverProgress: () => limiter.progress,
    // A write that the cache has given up on must not be applied after a later write.
    reset: () => pendingWrites.cancelAll(),
    close(): Promise<void> {
      closed = true;
      pendingWrites.cancelAll();
      return budget.stop();
    },
  };
  return recreatable(() => file(path, options), storage);
}
