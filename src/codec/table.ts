// A table holds rows that have the same fields. It writes the column names once, and the text of many cells as one
// string, because MessagePack spends most of a row's time on decoding text and names. docs/reference/format.md has the layout.
import { BoundedMap } from '../util/bounded-map';
import { putUint32 } from '../util/bytes';

export type Row = Record<string, unknown>;

/** The time of a Date that is being encoded. This wrapper is far quicker to create than a copy of the Date. */
export class DateValue {
  readonly time: number;

  constructor(time: number) {
    this.time = time;
  }
}

const MAX_COLUMNS = 128;
const TABLE_HEADER = 12;
const BLOCK_HEADER = 8;
const MAX_CELL_BYTES = 9;
/** A decoded string is a slice that keeps the text of its whole block in memory, so blocks stay small. */
const BLOCK_CHARS = 8192;

// The first byte of a cell gives its type. A byte below LONG_TEXT means a string of that length.
const LONG_TEXT = 0xf7;
const INTEGER = 0xf8;
const NUMBER = 0xf9;
const DATE = 0xfa;
const NULL = 0xfb;
const TRUE = 0xfc;
const FALSE = 0xfd;
const OTHER = 0xfe;

/** A lower bound of the size of field names, in a table's header or in a MessagePack map. */
export function sizeOfNames(names: readonly string[]): number {
  let size = 0;
  for (const name of names) size += name.length + 1;
  return size;
}

/** Checks item by item whether an array can be a table, which decides how often the field names are written. */
export class TableDetector {
  /** The field names, if all items so far are plain objects with the same names in the same order. */
  columns: string[] | undefined;
  #items = 0;

  /** Returns a lower bound of the bytes of field names that this item adds. */
  add(item: unknown): number {
    const names = fieldNamesOf(item);
    const { columns } = this;
    const earlier = this.#items++;
    if (columns && names && areEqual(names, columns)) return 0;
    this.columns = earlier === 0 && names && fitsTable(names) ? names : undefined;
    // The array is no table after all, so each earlier item writes its names. Only the first item's were counted.
    const uncounted = columns ? (earlier - 1) * sizeOfNames(columns) : 0;
    return names ? uncounted + Math.max(1, sizeOfNames(names)) : uncounted;
  }
}

/** `undefined` unless `item` is a plain object. */
export function fieldNamesOf(item: unknown): string[] | undefined {
  const isPlain =
    typeof item === 'object' && item !== null && Object.getPrototypeOf(item) === Object.prototype;
  return isPlain ? Object.keys(item) : undefined;
}

export function fitsTable(names: readonly string[]): boolean {
  return names.length > 0 && names.length <= MAX_COLUMNS;
}

export function areEqual(names: readonly string[], columns: readonly string[]): boolean {
  if (names.length !== columns.length) return false;
  for (let i = 0; i < names.length; i++) if (names[i] !== columns[i]) return false;
  return true;
}

/**
 * Names and strings must be well-formed. `pack` encodes the cells that have no type byte of their own.
 * The first `reserved` bytes of the result are left for the caller to fill.
 */
export function writeTable(
  rows: readonly Row[],
  columns: readonly string[],
  pack: (others: unknown[]) => Uint8Array,
  reserved: number = 0,
): Buffer {
  // Consecutive writes usually have the same columns.
  if (!areEqual(columns, lastWritten.columns))
    lastWritten = { names: JSON.stringify(columns), columns: [...columns] };
  const { names } = lastWritten;
  const blocks = blocksOf(rows, columns, names);
  let room = reserved + TABLE_HEADER + rows.length * columns.length * MAX_CELL_BYTES;
  for (const { text } of blocks) room += BLOCK_HEADER + Buffer.byteLength(text);
  const bytes = Buffer.allocUnsafe(room);

  const others: unknown[] = [];
  let at = reserved + TABLE_HEADER;
  for (const { start, end, text } of blocks) {
    const textBytes = bytes.write(text, at + BLOCK_HEADER);
    at = putUint32(bytes, at, end - start);
    at = putUint32(bytes, at, textBytes) + textBytes;
    for (let row = start; row < end; row++)
      for (let i = 0; i < columns.length; i++) at = writeCell(bytes, at, rows[row][columns[i]], others);
  }
  putUint32(bytes, reserved, rows.length);
  putUint32(bytes, reserved + 4, names.length);
  putUint32(bytes, reserved + 8, at - reserved);
  const table = bytes.subarray(0, at);
  return others.length === 0 ? table : Buffer.concat([table, pack(others)]);
}

/** The rows from `start` to before `end`, and the text of all their cells. */
interface Block {
  start: number;
  end: number;
  text: string;
}

/** The text of the first block begins with the column names. */
function blocksOf(rows: readonly Row[], columns: readonly string[], names: string): Block[] {
  const blocks: Block[] = [];
  for (let end = 0, text = names; end < rows.length; text = '') {
    const start = end;
    do {
      for (let i = 0; i < columns.length; i++) {
        const value = rows[end][columns[i]];
        if (typeof value === 'string') text += value;
      }
    } while (++end < rows.length && text.length < BLOCK_CHARS);
    blocks.push({ start, end, text });
  }
  return blocks;
}

function writeCell(cells: Buffer, at: number, value: unknown, others: unknown[]): number {
  if (typeof value === 'string') {
    cells[at] = Math.min(value.length, LONG_TEXT);
    return value.length < LONG_TEXT ? at + 1 : putUint32(cells, at + 1, value.length);
  }
  if (typeof value === 'number' && (value | 0) === value) {
    cells[at] = INTEGER;
    return putUint32(cells, at + 1, value);
  }
  if (typeof value === 'number' || value instanceof DateValue) {
    cells[at] = value instanceof DateValue ? DATE : NUMBER;
    return cells.writeDoubleLE(value instanceof DateValue ? value.time : value, at + 1);
  }
  if (typeof value === 'boolean') cells[at] = value ? TRUE : FALSE;
  else cells[at] = value === null ? NULL : OTHER;
  if (cells[at] === OTHER) others.push(value);
  return at + 1;
}

interface Header {
  names: string;
  columns: string[];
}

const headers = new BoundedMap<string, Header>(128);
let lastRead: Header | undefined;
let lastWritten: Header = { names: '[]', columns: [] };

/** The columns named in the first `length` characters of `text`. */
function readColumns(text: string, length: number): string[] {
  const names = text.slice(0, length);
  // Comparing is quicker than hashing, and consecutive reads usually have the same columns.
  if (names !== lastRead?.names) lastRead = headers.get(names) ?? parseHeader(names);
  return lastRead.columns;
}

function parseHeader(names: string): Header {
  const columns = JSON.parse(names) as string[];
  if (!(columns.length > 0) || columns.some((name) => typeof name !== 'string' || name === '__proto__')) {
    throw new Error('A table has invalid columns.');
  }
  // A fresh string, since `names` is a slice that would keep cached values alive.
  const header: Header = { names: JSON.stringify(columns), columns };
  if (names.length <= 4096) headers.set(header.names, header);
  return header;
}

/** Reads the table that runs from `start` to the end of `bytes`. */
export function readTable(bytes: Buffer, start: number, unpack: (bytes: Uint8Array) => unknown): Row[] {
  const count = bytes.readUInt32LE(start);
  const end = start + bytes.readUInt32LE(start + 8);
  const others = end < bytes.length ? (unpack(bytes.subarray(end)) as unknown[]) : undefined;
  const rows: Row[] = [];
  let columns: string[] | undefined;
  let at = start + TABLE_HEADER;
  let other = 0;
  while (rows.length < count) {
    const blockEnd = rows.length + bytes.readUInt32LE(at);
    const textEnd = at + BLOCK_HEADER + bytes.readUInt32LE(at + 4);
    const text = bytes.toString('utf8', at + BLOCK_HEADER, textEnd);
    let char = columns ? 0 : bytes.readUInt32LE(start + 4);
    columns ??= readColumns(text, char);
    at = textEnd;
    while (rows.length < blockEnd) {
      const row: Row = {};
      for (let i = 0; i < columns.length; i++) {
        const cellType = bytes[at++];
        let value: unknown;
        if (cellType <= LONG_TEXT) {
          const from = char;
          char += cellType < LONG_TEXT ? cellType : bytes.readUInt32LE(at);
          if (cellType === LONG_TEXT) at += 4;
          value = text.slice(from, char);
        } else if (cellType === INTEGER) {
          value = bytes.readInt32LE(at);
          at += 4;
        } else if (cellType <= DATE) {
          value = cellType === DATE ? new Date(bytes.readDoubleLE(at)) : bytes.readDoubleLE(at);
          at += 8;
        } else if (cellType < OTHER) {
          value = cellType === NULL ? null : cellType === TRUE;
        } else if (cellType === OTHER && others) {
          value = others[other++];
        } else {
          throw new Error('A table has an invalid cell.');
        }
        row[columns[i]] = value;
      }
      rows.push(row);
    }
  }
  if (at !== end) throw new Error('A table has the wrong size.');
  return rows;
}
