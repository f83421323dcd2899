// Rule 10. The bytes in an entry's slot: an entry, or a lease that may carry the entry it is about to replace.
// docs/reference/format.md has the layout. Released bytes must stay readable.
import { crc32 } from 'node:zlib';
import { asBuffer, hasBytesAt, hashOf, putUint32 } from '../util/bytes';
import { VERSION_BYTES } from './version';

const MAGIC = 0xc1;
const FORMAT = 1;
const ENTRY = 1;
const LEASE = 2;
const GZIP = 1;
const NEGATIVE = 2;
const HAS_ETAG = 4;
const IDENTIFYING_BYTES = 15;
const HEAD_BYTES = 38;
const ENTRY_FIELD_BYTES = 40;
const LEASE_FIELD_BYTES = 8;
/** The CRC-32 of any bytes followed by their own CRC-32. */
export const CRC_RESIDUE = 0x2144df1c;
/** The offset of `createdAt` in a record. */
export const CREATED_AT = 16;
export const ENTRY_START: Uint8Array = Uint8Array.of(MAGIC, FORMAT, ENTRY);
const PURPOSES = ['load', 'promote', 'overwrite'] as const;
const EMPTY = Buffer.alloc(0);
/** A space after a lease's tags stands for `handsOver`. Earlier releases read past it. */
const SPACE = 0x20;

/** Scratch space for the fixed fields. A DataView fills it, because Buffer methods are slow until V8 optimises them. */
const HEAD = new Uint8Array(HEAD_BYTES);
const FIELDS = new Uint8Array(ENTRY_FIELD_BYTES);
const headView = new DataView(HEAD.buffer);
const fieldsView = new DataView(FIELDS.buffer);

export const NO_TAGS: readonly string[] = [];

/** Why a lease was taken. Only `load` and `overwrite` are worth waiting for. */
export type Purpose = (typeof PURPOSES)[number];

interface Head {
  /** The id of the cache instance that wrote the record. `writer` and `serial` together identify one entry or lease. */
  writer: number;
  serial: number;
  createdAt: number;
  tags: readonly string[];
}

/** A value as it is stored. */
export interface Payload {
  codec: number;
  gzip: boolean;
  data: Uint8Array;
}

/** The fields of an entry that are the same in every tier. */
export interface Entry extends Head {
  expiresAt: number;
  /** Until when the entry is kept after it has expired, to be served anyway or renewed. */
  staleUntil: number;
  /** The latest time to which a renewal can extend the entry. It comes from `maxTtl`. */
  maxAt: number;
  ttl: number;
  etag: string | undefined;
  /** `undefined` in a negative entry. */
  payload: Payload | undefined;
}

export interface Lease extends Head {
  purpose: Purpose;
  renewedAt: number;
  /** The bytes of the entry that this lease replaced, which can still be served while the lease is held. */
  carried: Buffer | undefined;
  /** True for a bypass's lease whose entry a later bypass may carry on. See `core/write/handover.ts`. */
  handsOver: boolean;
}

interface Stored {
  bytes: Buffer;
  /** When this tier may drop the record. */
  keepUntil: number;
  versionCount: number;
}

export type StoredEntry = Entry & Stored & { kind: 'entry' };
export type StoredLease = Lease & Stored & { kind: 'lease' };
export type StoredRecord = StoredEntry | StoredLease;

/** The leading bytes, which are enough for a swap to tell one record from any other. */
export function identifyingBytes(bytes: Uint8Array): Uint8Array {
  return firstBytes(bytes, IDENTIFYING_BYTES);
}

/** `subarray`, without the cost of making a Buffer. */
function firstBytes(bytes: Uint8Array, length: number): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset, Math.min(length, bytes.length));
}

/** True if the version at `index` in the record's stamp equals `version`. */
export function stampHasVersion(
  record: StoredRecord,
  index: number,
  version: Uint8Array | undefined,
): boolean {
  return (
    version?.length === VERSION_BYTES && hasBytesAt(record.bytes, version, HEAD_BYTES + index * VERSION_BYTES)
  );
}

export function stampOf({ bytes, versionCount }: StoredRecord): Uint8Array[] {
  return Array.from({ length: versionCount }, (_, i) =>
    bytes.subarray(HEAD_BYTES + i * VERSION_BYTES).subarray(0, VERSION_BYTES),
  );
}

/** `slotHash` is `hashOf(slot)`. The checksum covers it, so that a record under the wrong key is unreadable. */
export function writeEntry(
  slotHash: number,
  entry: Entry,
  stamp: readonly Uint8Array[],
  keepUntil: number,
): Buffer {
  const { payload } = entry;
  const etag = entry.etag === undefined ? EMPTY : Buffer.from(entry.etag);
  const data = payload?.data ?? EMPTY;
  const flags =
    (payload ? 0 : NEGATIVE) | (payload?.gzip ? GZIP : 0) | (entry.etag === undefined ? 0 : HAS_ETAG);
  const bodyBytes = ENTRY_FIELD_BYTES + etag.length + data.length;
  const bytes = allocateRecord(ENTRY, flags, entry, stamp, keepUntil, bodyBytes);
  const at = bytes.length - 4 - bodyBytes;
  fieldsView.setFloat64(0, entry.expiresAt, true);
  fieldsView.setFloat64(8, entry.staleUntil, true);
  fieldsView.setFloat64(16, entry.maxAt, true);
  fieldsView.setFloat64(24, entry.ttl, true);
  fieldsView.setUint32(32, payload?.codec ?? 0, true);
  fieldsView.setUint32(36, etag.length, true);
  bytes.set(FIELDS, at);
  if (etag !== EMPTY) bytes.set(etag, at + ENTRY_FIELD_BYTES);
  bytes.set(data, at + ENTRY_FIELD_BYTES + etag.length);
  return writeChecksum(slotHash, bytes);
}

/**
 * A hint tells the next load which tags to read versions for. It is stored when a loader names tags whose versions were
 * not read beforehand. Its format is an entry with tags, but no stamp, value or lifetime.
 */
export function writeHint(slotHash: number, entry: Entry, keepUntil: number): Buffer {
  const emptyFields = { expiresAt: 0, staleUntil: 0, maxAt: 0, ttl: 0, etag: undefined, payload: undefined };
  return writeEntry(slotHash, { ...entry, ...emptyFields }, [], keepUntil);
}

export function isHint({ versionCount, tags }: StoredEntry): boolean {
  return versionCount === 0 && tags.length > 0;
}

export function writeLease(
  slotHash: number,
  lease: Lease,
  stamp: readonly Uint8Array[],
  keepUntil: number,
): Buffer {
  const bodyBytes = LEASE_FIELD_BYTES + (lease.carried?.length ?? 0);
  const bytes = allocateRecord(
    LEASE,
    PURPOSES.indexOf(lease.purpose),
    lease,
    stamp,
    keepUntil,
    bodyBytes,
    lease.handsOver,
  );
  const at = bytes.length - 4 - bodyBytes;
  bytes.writeDoubleLE(lease.renewedAt, at);
  if (lease.carried) bytes.set(lease.carried, at + LEASE_FIELD_BYTES);
  return writeChecksum(slotHash, bytes);
}

function allocateRecord(
  kind: number,
  flags: number,
  head: Head,
  stamp: readonly Uint8Array[],
  keepUntil: number,
  bodyBytes: number,
  handsOver: boolean = false,
): Buffer {
  const tags =
    head.tags.length === 0 && !handsOver
      ? EMPTY
      : Buffer.from(JSON.stringify(head.tags) + (handsOver ? ' ' : ''));
  const tagsAt = HEAD_BYTES + stamp.length * VERSION_BYTES;
  const bytes = Buffer.allocUnsafe(tagsAt + tags.length + bodyBytes + 4);
  HEAD[0] = MAGIC;
  HEAD[1] = FORMAT;
  HEAD[2] = kind;
  headView.setUint32(3, head.writer, true);
  headView.setUint16(7, head.writer / 2 ** 32, true);
  headView.setUint32(9, head.serial, true);
  headView.setUint16(13, head.serial / 2 ** 32, true);
  HEAD[15] = flags;
  headView.setFloat64(CREATED_AT, head.createdAt, true);
  headView.setFloat64(24, keepUntil, true);
  headView.setUint16(32, stamp.length, true);
  headView.setUint32(34, tags.length, true);
  bytes.set(HEAD);
  for (let i = 0; i < stamp.length; i++) bytes.set(stamp[i], HEAD_BYTES + i * VERSION_BYTES);
  if (tags !== EMPTY) bytes.set(tags, tagsAt);
  return bytes;
}

function writeChecksum(slotHash: number, bytes: Buffer): Buffer {
  const end = bytes.length - 4;
  putUint32(bytes, end, crc32(firstBytes(bytes, end), slotHash));
  return bytes;
}

/** Throws an error that says why the bytes are unreadable, without showing them. */
export function readRecord(slot: string, stored: Uint8Array): StoredRecord {
  const bytes = asBuffer(stored);
  if (bytes[0] !== MAGIC) throw new Error('Tidemark did not write it');
  if (bytes.length > 1 && bytes[1] !== FORMAT)
    throw new Error(`its format, ${bytes[1]}, is unknown to this release`);
  if (bytes.length < HEAD_BYTES + 4 || crc32(bytes, hashOf(slot)) !== CRC_RESIDUE) {
    throw new Error('its checksum is wrong');
  }

  const end = bytes.length - 4;
  const flags = bytes[15];
  const writer = bytes.readUIntLE(3, 6);
  const serial = bytes.readUIntLE(9, 6);
  const createdAt = bytes.readDoubleLE(CREATED_AT);
  const keepUntil = bytes.readDoubleLE(24);
  const versionCount = bytes.readUInt16LE(32);
  const tagsAt = HEAD_BYTES + versionCount * VERSION_BYTES;
  const at = tagsAt + bytes.readUInt32LE(34);
  const tags = at === tagsAt ? NO_TAGS : readTags(bytes.toString('utf8', tagsAt, at));

  if (bytes[2] === LEASE && flags < PURPOSES.length && at + LEASE_FIELD_BYTES <= end) {
    const carriedAt = at + LEASE_FIELD_BYTES;
    return {
      kind: 'lease',
      bytes,
      writer,
      serial,
      createdAt,
      keepUntil,
      versionCount,
      tags,
      purpose: PURPOSES[flags],
      renewedAt: bytes.readDoubleLE(at),
      handsOver: at > tagsAt && bytes[at - 1] === SPACE,
      carried: carriedAt === end ? undefined : bytes.subarray(carriedAt, end),
    };
  }

  const etagAt = at + ENTRY_FIELD_BYTES;
  if (bytes[2] !== ENTRY || flags > (GZIP | NEGATIVE | HAS_ETAG) || etagAt > end) throw malformed();
  const dataAt = etagAt + bytes.readUInt32LE(at + 36);
  if (dataAt > end) throw malformed();
  return {
    kind: 'entry',
    bytes,
    writer,
    serial,
    createdAt,
    keepUntil,
    versionCount,
    tags,
    expiresAt: bytes.readDoubleLE(at),
    staleUntil: bytes.readDoubleLE(at + 8),
    maxAt: bytes.readDoubleLE(at + 16),
    ttl: bytes.readDoubleLE(at + 24),
    etag: flags & HAS_ETAG ? bytes.toString('utf8', etagAt, dataAt) : undefined,
    payload:
      flags & NEGATIVE
        ? undefined
        : {
            codec: bytes.readUInt32LE(at + 32),
            gzip: (flags & GZIP) !== 0,
            data: bytes.subarray(dataAt, end),
          },
  };
}

function readTags(text: string): string[] {
  try {
    const tags: unknown = JSON.parse(text);
    if (Array.isArray(tags) && tags.every((tag) => typeof tag === 'string')) return tags;
  } catch {
    // The parser's message would quote the bytes.
  }
  throw malformed();
}

function malformed(): Error {
  return new Error('its layout is unknown to this release');
}

/** Like `readRecord`, but returns `undefined` for absent or unreadable bytes. */
export function recordIn(slot: string, bytes: Uint8Array | undefined): StoredRecord | undefined {
  try {
    return bytes && readRecord(slot, bytes);
  } catch {
    return undefined;
  }
}
