import { isUint8Array } from 'node:util/types';
import { kindOf, TidemarkError } from '../errors';
import { ownCopy } from '../util/bytes';
import { builtInCodec } from './built-in';
import type { Codec } from './codec';
import { Walk } from './walk';

/** A codec that stores bytes unchanged. It takes a Buffer or Uint8Array, and gives back a Buffer. */
export function raw(): Codec {
  return builtInCodec('raw', (value, limit) => convert(value, new Walk(convert, limit)), ownCopy);
}

function convert(value: unknown, walk: Walk): Uint8Array {
  if (!isUint8Array(value)) {
    throw new TidemarkError(
      'UNSTORABLE_VALUE',
      `raw() stores bytes only, but value is ${kindOf(value)}. Pass a Buffer, or use msgpack().`,
    );
  }
  walk.refuseProperties(value);
  walk.count(value.length);
  return Buffer.from(value);
}
