// @msgpack/msgpack changes many values silently. So each value is first converted to a tree of the types that the
// library keeps exactly, with extension types for the rest. docs/reference/format.md lists the extension types.
import { Decoder, Encoder, ExtData, type ExtensionCodecType } from '@msgpack/msgpack';
import { asBuffer, ownCopy } from '../util/bytes';
import { builtInCodec } from './built-in';
import { type Classes, register } from './classes/registry';
import type { Codec, CodecOptions } from './codec';
import { builtInName, DATA_CLASSES } from './kinds';
import { defineField } from './properties';
import {
  areEqual,
  DateValue,
  fieldNamesOf,
  fitsTable,
  type Row,
  readTable,
  sizeOfNames,
  TableDetector,
  writeTable,
} from './table';
import { Walk } from './walk';

const UNDEFINED = 0;
const NEGATIVE_ZERO = 1;
const BIGINT = 2;
const UTF16 = 3;
const DATE = 4;
const BUFFER = 5;
const BYTES = 6;
const MAP = 7;
const SET = 8;
const FIELDS = 9;
const NULL_PROTOTYPE_FIELDS = 10;
const INSTANCE = 11;
const TABLE = 12;
const ROW = 13;

const EXT32 = 0xc9;
/** The marker, length and type that precede the data of an ext 32 value. */
const EXT32_HEADER = 6;
/** The smallest header of an extension type. */
const EXT_SIZE = 2;
const FLOAT_SIZE = 9;
const NO_BYTES = new Uint8Array(0);
/** Up to this size, one encoder and one decoder are reused. Each keeps its last buffer in memory. */
const REUSE_BYTES = 16 * 1024;

/** MessagePack, the default codec. Date, BigInt, Buffer, Uint8Array, Map, Set and `undefined` survive it. */
export function msgpack(options: CodecOptions = {}): Codec {
  return msgpackWith(register(options, 'msgpack'));
}

export function msgpackWith(classes: Classes): Codec {
  const extensionCodec: ExtensionCodecType<undefined> = {
    tryToEncode: (value) =>
      value instanceof DateValue ? packDate(value) : value instanceof ExtData ? value : null,
    decode: (data, type) => revive(type, data),
  };
  // `Walk` limits the depth instead, because its error gives the path.
  const newEncoder = (): Encoder => new Encoder({ extensionCodec, maxDepth: Infinity });
  // The library allocates as many items as an array's header claims, so the claim is limited to the number of bytes.
  const newDecoder = (size: number): Decoder => new Decoder({ extensionCodec, maxArrayLength: size });
  let encoder = newEncoder();
  const smallDecoder = newDecoder(REUSE_BYTES);

  function pack(tree: unknown): Uint8Array {
    const bytes = encoder.encodeSharedRef(tree);
    if (bytes.length <= REUSE_BYTES) return Buffer.from(bytes);
    encoder = newEncoder();
    return bytes;
  }

  function unpack(bytes: Uint8Array): unknown {
    return (bytes.length <= REUSE_BYTES ? smallDecoder : newDecoder(bytes.length)).decode(bytes);
  }

  /** Each case counts a lower bound of the value's size, which holds both in a table and in plain MessagePack. */
  function convert(value: unknown, walk: Walk): unknown {
    switch (typeof value) {
      case 'string':
        walk.count(value.length + 1);
        return isSafeText(value) ? value : new ExtData(UTF16, Buffer.from(value, 'utf16le'));
      case 'number':
        walk.count(Number.isInteger(value) ? (Math.abs(value) < 2 ** 16 ? 1 : 5) : FLOAT_SIZE);
        return Object.is(value, -0) ? new ExtData(NEGATIVE_ZERO, NO_BYTES) : value;
      case 'undefined':
        walk.count(EXT_SIZE);
        return new ExtData(UNDEFINED, NO_BYTES);
      case 'bigint': {
        const hex = value.toString(16);
        walk.count(EXT_SIZE + hex.length);
        return new ExtData(BIGINT, Buffer.from(hex));
      }
      case 'boolean':
      case 'object':
        if (typeof value === 'object' && value !== null) return convertObject(value, walk);
        walk.count(1);
        return value;
      default:
        return walk.refuseKind(value, 'Remove it');
    }
  }

  function convertObject(value: object, walk: Walk): unknown {
    const prototype: object | null = Object.getPrototypeOf(value);
    const serializer = classes.find(prototype);
    if (serializer) return new ExtData(INSTANCE, pack([serializer.id, walk.instance(value, serializer)]));
    if (prototype === null) return convertFields(NULL_PROTOTYPE_FIELDS, value, walk);

    const kind = builtInName(prototype);
    if (kind === 'Object') {
      const names = walk.fields(value);
      if (!areSafeNames(names)) return convertFields(FIELDS, value, walk);
      // For an item of an array, `TableDetector` counts the field names, because a table writes them only once.
      if (!walk.inArray) walk.count(Math.max(1, sizeOfNames(names)));
      const copy: Row = {};
      for (const name of names) copy[name] = walk.child(value, name, (value as Row)[name]);
      return copy;
    }
    if (kind === 'Array') {
      walk.count(1);
      const detector = new TableDetector();
      const items = walk.items(value as unknown[], (item) => walk.count(detector.add(item)));
      const columns = items.length > 1 ? detector.columns : undefined;
      return columns ? new ExtData(TABLE, writeTable(items as Row[], columns, pack)) : items;
    }
    if (!kind || !DATA_CLASSES.includes(kind)) return walk.refuseKind(value, classes.advise(prototype));

    walk.refuseProperties(value);
    if (kind === 'Date') {
      walk.count(FLOAT_SIZE);
      return new DateValue((value as Date).getTime());
    }
    if (kind === 'Map') {
      walk.count(EXT_SIZE + (value as Map<unknown, unknown>).size);
      const pairs = [...(value as Map<unknown, unknown>)].map(([key, item], i) => [
        walk.child(value, `<key ${i}>`, key),
        walk.child(value, `<value ${i}>`, item),
      ]);
      return new ExtData(MAP, pack(pairs));
    }
    if (kind === 'Set') {
      walk.count(EXT_SIZE);
      const items = [...(value as Set<unknown>)].map((item, i) => walk.child(value, i, item));
      return new ExtData(SET, pack(items));
    }
    walk.count(EXT_SIZE + (value as Uint8Array).length);
    return new ExtData(kind === 'Buffer' ? BUFFER : BYTES, value as Uint8Array);
  }

  function convertFields(type: number, value: object, walk: Walk): ExtData {
    walk.count(EXT_SIZE);
    const fields = value as Record<string, unknown>;
    const pairs = walk
      .fields(value)
      .map((name) => [convert(name, walk), walk.child(value, name, fields[name])]);
    return new ExtData(type, pack(pairs));
  }

  function revive(type: number, data: Uint8Array): unknown {
    switch (type) {
      case UNDEFINED:
        return undefined;
      case NEGATIVE_ZERO:
        return -0;
      case BIGINT: {
        const hex = asBuffer(data).toString('latin1');
        return hex[0] === '-' ? -BigInt(`0x${hex.slice(1)}`) : BigInt(`0x${hex}`);
      }
      case UTF16:
        return asBuffer(data).toString('utf16le');
      case DATE:
        return new Date(asBuffer(data).readDoubleBE());
      case BUFFER:
        return ownCopy(data);
      case BYTES:
        return new Uint8Array(data);
      case MAP:
        return new Map(unpack(data) as [unknown, unknown][]);
      case SET:
        return new Set(unpack(data) as unknown[]);
      case FIELDS:
      case NULL_PROTOTYPE_FIELDS: {
        const object: object = type === FIELDS ? {} : Object.create(null);
        for (const [name, value] of unpack(data) as [string, unknown][]) defineField(object, name, value);
        return object;
      }
      case TABLE:
        return readTable(asBuffer(data), 0, unpack);
      case INSTANCE:
        return classes.revive(...(unpack(data) as [unknown, unknown]));
      default:
        throw new Error(`Unknown extension type ${type}.`);
    }
  }

  /** A value that is a single row gets its header here, because starting the library costs as much as the row. */
  function encode(value: unknown, limit: number): Uint8Array {
    const tree = convert(value, new Walk(convert, limit));
    const columns = fieldNamesOf(tree);
    if (!columns || !fitsTable(columns)) return pack(tree);
    const bytes = writeTable([tree as Row], columns, pack, EXT32_HEADER);
    bytes[0] = EXT32;
    bytes.writeUInt32BE(bytes.length - EXT32_HEADER, 1);
    bytes[5] = ROW;
    return bytes;
  }

  function decode(bytes: Uint8Array): unknown {
    const isRow = bytes[0] === EXT32 && bytes[5] === ROW;
    return isRow ? readTable(asBuffer(bytes), EXT32_HEADER, unpack)[0] : unpack(bytes);
  }

  return builtInCodec('msgpack', encode, decode, classes);
}

function packDate(date: DateValue): ExtData {
  const time = Buffer.allocUnsafe(8);
  time.writeDoubleBE(date.time);
  return new ExtData(DATE, time);
}

let lastSafeNames: readonly string[] = [];

/** False if a name needs the FIELDS extension. Consecutive objects usually have the same names. */
function areSafeNames(names: readonly string[]): boolean {
  if (areEqual(names, lastSafeNames)) return true;
  if (names.includes('__proto__') || !names.every(isSafeText)) return false;
  if (fitsTable(names)) lastSafeNames = names;
  return true;
}

/** False for text that the library would change: it loses lone surrogates and a leading byte order mark. */
function isSafeText(text: string): boolean {
  return text.charCodeAt(0) !== 0xfeff && text.isWellFormed();
}
