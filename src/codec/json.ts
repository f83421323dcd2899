import { asBuffer } from '../util/bytes';
import { builtInCodec } from './built-in';
import { register } from './classes/registry';
import type { Codec, CodecOptions } from './codec';
import { builtInName } from './kinds';
import { Walk } from './walk';

/** `{ [TAG]: [name, data] }` is an instance. `{ [TAG]: [null, pairs] }` is a plain object with a field named TAG. */
const TAG = '$tidemark';
const USE_MSGPACK = 'JSON cannot hold that: use msgpack()';

/**
 * A codec that stores values as JSON. It refuses any value that JSON would change, such as a Date, NaN or
 * `undefined`.
 */
export function json(options: CodecOptions = {}): Codec {
  const classes = register(options, 'json');

  function convert(value: unknown, walk: Walk): unknown {
    walk.count(minimumSize(value));
    if (value === null || typeof value === 'string' || typeof value === 'boolean') return value;
    if (typeof value === 'number') {
      return Number.isFinite(value) && !Object.is(value, -0)
        ? value
        : walk.refuse(`is NaN, infinite or -0. ${USE_MSGPACK}`);
    }
    if (typeof value !== 'object') return walk.refuseKind(value, USE_MSGPACK);

    const prototype: object | null = Object.getPrototypeOf(value);
    const kind = builtInName(prototype);
    const isPlain = kind === 'Object' || kind === 'Array';
    const serializer = classes.find(prototype) ?? (kind && !isPlain ? classes.findBuiltIn(kind) : undefined);
    if (serializer) return { [TAG]: [serializer.id, walk.instance(value, serializer)] };
    if (prototype === null) return walk.refuse(`is an object without a prototype. ${USE_MSGPACK}`);
    if (kind === undefined) return walk.refuseKind(value, classes.advise(prototype));
    if (!isPlain)
      return walk.refuseKind(value, `${USE_MSGPACK}, or register it as { name, class, encode, decode }`);
    if (kind === 'Array') return walk.items(value as unknown[], () => walk.count(','.length));

    const fields = value as Record<string, unknown>;
    const pairs = walk.fields(value).map((name) => {
      walk.count(name.length + '"":,'.length);
      return [name, walk.child(value, name, fields[name])];
    });
    return Object.hasOwn(value, TAG) ? { [TAG]: [null, pairs] } : Object.fromEntries(pairs);
  }

  /** Runs after `JSON.parse`. As a reviver, it would drop a field whose instance decodes to `undefined`. */
  function revive(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (Array.isArray(value)) return value.map(revive);
    if (!Object.hasOwn(value, TAG)) {
      return Object.fromEntries(Object.entries(value).map(([name, field]) => [name, revive(field)]));
    }
    const [name, data] = (value as Record<string, [unknown, unknown]>)[TAG];
    if (name !== null) return classes.revive(name, revive(data));
    return Object.fromEntries(revive(data) as [string, unknown][]);
  }

  function encode(value: unknown, limit: number): Uint8Array {
    return Buffer.from(JSON.stringify(convert(value, new Walk(convert, limit))));
  }

  function decode(bytes: Uint8Array): unknown {
    const text = asBuffer(bytes).toString();
    return text.includes(TAG) ? revive(JSON.parse(text)) : JSON.parse(text);
  }

  return builtInCodec('json', encode, decode, classes);
}

/** A lower bound of a value's size. For an array or object it is the opening bracket: each item counts the rest. */
function minimumSize(value: unknown): number {
  if (typeof value === 'string') return value.length + '""'.length;
  if (typeof value === 'number') return Number.isInteger(value) ? 1 : '0.5'.length;
  return value === null || typeof value === 'boolean' ? 'null'.length : 1;
}
