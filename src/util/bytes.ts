import { createHash } from 'node:crypto';

/** A view, not a copy. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/**
 * A copy outside Node's Buffer pool. A pooled copy would keep the pool's whole block alive, and expose the other
 * buffers in that block.
 */
export function ownCopy(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}

/** `writeUInt32LE` without its checks, which are slow until V8 optimises them. Returns the offset after the number. */
export function putUint32(bytes: Uint8Array, at: number, value: number): number {
  bytes[at] = value;
  bytes[at + 1] = value >>> 8;
  bytes[at + 2] = value >>> 16;
  bytes[at + 3] = value >>> 24;
  return at + 4;
}

/** True if `bytes` contains `part` at `offset`. */
export function hasBytesAt(bytes: Uint8Array, part: Uint8Array, offset: number): boolean {
  for (let i = 0; i < part.length; i++) if (bytes[offset + i] !== part[i]) return false;
  return true;
}

/** The condition of a `StorageSwap`: `stored` starts with `expected`, or both are absent. */
export function matchesExpected(stored: Uint8Array | undefined, expected: Uint8Array | undefined): boolean {
  return stored === undefined || expected === undefined
    ? stored === expected
    : hasBytesAt(stored, expected, 0);
}

/** The top 30 bits of FNV-1a over the UTF-16 units. For a short key it is far quicker than a call into zlib. */
export function hashOf(text: string): number {
  let sum = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) sum = Math.imul(sum ^ text.charCodeAt(i), 0x01000193);
  return sum >>> 2;
}

/** A name of fixed length for any key. */
export function digestOf(key: string): Buffer {
  return createHash('sha256').update(key).digest();
}
