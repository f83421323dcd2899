import { randomFillSync } from 'node:crypto';
import { asBuffer } from '../contract/bytes';
import type { Clock } from '../runtime/clock';

export const VERSION_BYTES = 16;

/** Returns a maker of versions: eight bytes of nanoseconds since the epoch, then eight random ones. */
export function versionMinter(clock: Clock): () => Uint8Array {
  // hrtime counts from boot, so it is anchored to the wall clock once.
  const anchor = BigInt(Math.floor(clock.now())) * 1_000_000n - process.hrtime.bigint();
  return (): Uint8Array => {
    const version = Buffer.alloc(VERSION_BYTES);
    version.writeBigInt64BE(anchor + process.hrtime.bigint());
    return randomFillSync(version, 8);
  };
}

/** An entry's storage key under key-based versioning. */
export function versionedKey(slot: string, versions: readonly Uint8Array[]): string {
  const texts = versions
    .map(asBuffer)
    .map((bytes) => `${bytes.readBigInt64BE()}-${bytes.toString('hex', 8)}`);
  return `${slot}|${texts.join(',')}`;
}
