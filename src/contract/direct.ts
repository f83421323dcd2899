import type { Storage } from './storage';

/** A key's place in `memory()`. */
export interface Cell {
  /** Replaced by every write, and `undefined` once the key is gone. */
  value: Buffer | undefined;
  expiresAt: number;
}

/** Synchronous access to `memory()`, so that a hit needs no I/O. */
export interface Direct {
  /** The storage's own `getMany`. If that was replaced, reads must go through the replacement. */
  getMany: Storage['getMany'];
  shareValues: boolean;
  /** The cell, which may have expired. */
  find(key: string): Cell | undefined;
  /**
   * Charges the cell for `bytes` that the cache keeps beside it, until it calls `forget`: when the cell changes
   * or goes, which may be at once.
   */
  remember(cell: Cell, forget: () => void, bytes: number): void;
  /** Tells the eviction policy of a hit. */
  touch(cell: Cell): void;
}

/** Keyed by identity rather than kept as a property, so that a wrapper does not inherit it. */
export const directAccess: WeakMap<Storage, Direct> = new WeakMap();
