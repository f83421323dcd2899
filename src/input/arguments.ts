// Turns the arguments of a wrapped function into a key, and copies them for the function.
import { createHash } from 'node:crypto';
import { classesByEncoder } from '../codec/built-in';
import { encodeInstance, kindOfInstance } from '../codec/classes/advice';
import { type Classes, register } from '../codec/classes/registry';
import type { Codec } from '../codec/codec';
import { builtInName, DATA_CLASSES } from '../codec/kinds';
import { msgpackWith } from '../codec/msgpack';
import { hasHolesOrNames, hasProperties, hasSymbolKey } from '../codec/properties';
import { MAX_DEPTH, MAX_OBJECTS } from '../codec/walk';
import { kindOf, TidemarkError } from '../errors';

/** Arguments with a longer text are hashed. Short ones stay readable in storage. */
const READABLE_CHARS = 200;
/** A longer string is escaped only once, however often the arguments repeat it. */
const LONG_STRING = 1024;
const NO_CLASSES = register({}, 'msgpack');

/** The classes that arguments may hold, and a codec that copies such arguments. */
interface ArgumentClasses {
  classes: Classes;
  copier: Codec;
}

const argumentClassesCache = new WeakMap<Classes, ArgumentClasses>();

/** The key for a call. Equal arguments give equal keys, whatever the order of their fields, and others differ. */
export function callKey(name: string, args: readonly unknown[], codec?: Codec): string {
  // A call that passes `undefined` last is the same call as one that leaves it out.
  const given = args.slice(0, args.findLastIndex((arg) => arg !== undefined) + 1);
  return joinKey(name, new ArgumentWriter(argumentClasses(codec).classes).writeAll(given));
}

/** The key for a call that is identified by what a user's function, such as `key`, returned for it. */
export function keyFromResult(name: string, option: string, result: unknown, codec: Codec): string {
  return joinKey(name, new ArgumentWriter(argumentClasses(codec).classes, option).writeAll([result]));
}

function joinKey(name: string, text: string): string {
  const short =
    text.length > READABLE_CHARS ? `#${createHash('sha256').update(text).digest('base64url')}` : text;
  return `${name.replaceAll('%', '%25').replaceAll('(', '%28')}(${short})`;
}

/**
 * Returns a function that makes copies of the arguments as they are now. The wrapped function runs later, when
 * the caller may have changed the objects from which the key was made.
 */
export function snapshotArguments<Args extends unknown[]>(args: Args, codec: Codec): () => Args {
  if (args.every((arg) => typeof arg !== 'object' || arg === null)) return () => args;
  const { copier } = argumentClasses(codec);
  const encoded = args.map((arg) =>
    copier.encode(isOnEmptyPrototype(arg) ? Object.assign(Object.create(null), arg) : arg),
  );
  return () => encoded.map(copier.decode) as Args;
}

function argumentClasses(codec: Codec | undefined): ArgumentClasses {
  const registered = (codec && classesByEncoder.get(codec.encode)) ?? NO_CLASSES;
  let found = argumentClassesCache.get(registered);
  if (!found) {
    // A Date, Map and the like get the same key and copy under every codec, even one that registers their class.
    const classes = registered.without(DATA_CLASSES);
    found = { classes, copier: msgpackWith(classes) };
    argumentClassesCache.set(registered, found);
  }
  return found;
}

/**
 * Writes arguments as text, within two budgets: Node's longest string, and `MAX_OBJECTS` for each argument.
 * A shared value appears in the text once per use, so small arguments can have a huge text. Such a value is
 * converted only once, and `+` joins long strings without copying them, so a budget runs out at little cost.
 */
class ArgumentWriter {
  readonly #classes: Classes;
  readonly #option: string | undefined;
  readonly #parents: unknown[] = [];
  #written: Map<unknown, { text: string; objects: number; depth: number }> | undefined;
  #objects = 0;

  /** `option` names the user's function that returned the value, if the value is not a call's own argument. */
  constructor(classes: Classes, option?: string) {
    this.#classes = classes;
    this.#option = option;
  }

  writeAll(args: readonly unknown[]): string {
    try {
      return joinWithCommas(args, (arg, i) => {
        // The budget is for the objects inside an argument, so the argument itself does not count.
        this.#objects = -1;
        return this.#write(arg, this.#option ? `${this.#option}(…)` : `arguments[${i}]`);
      });
    } catch (error) {
      const { message, code } = Object(error) as NodeJS.ErrnoException;
      throw message === 'Invalid string length' || code === 'ERR_STRING_TOO_LONG' ? tooLarge() : error;
    }
  }

  #write(value: unknown, path: string): string {
    if (typeof value === 'function' || typeof value === 'symbol') throw this.#refusal(path, kindOf(value));
    if (typeof value === 'string' && value.length <= LONG_STRING) return JSON.stringify(value);
    if (typeof value === 'number') return Object.is(value, -0) ? '-0' : String(value);
    if (typeof value === 'boolean' || value === undefined || value === null) return String(value);

    this.#written ??= new Map();
    const depth = this.#parents.length;
    let written = this.#written.get(value);
    // At a greater depth than before, the same object may exceed the depth limit, so it is converted again.
    if (written && (depth <= written.depth || typeof value !== 'object')) this.#objects += written.objects;
    else {
      const objectsBefore = this.#objects;
      const text = this.#convert(value as string | bigint | object, path);
      written = { text, objects: this.#objects - objectsBefore, depth };
      this.#written.set(value, written);
    }
    if (this.#objects > MAX_OBJECTS) throw tooLarge();
    return written.text;
  }

  #convert(value: string | bigint | object, path: string): string {
    if (typeof value === 'string') return JSON.stringify(value);
    if (typeof value === 'bigint') return `${value}n`;
    if (this.#parents.includes(value)) throw this.#refusal(path, 'a circular reference');
    if (this.#parents.length >= MAX_DEPTH)
      throw this.#refusal(path, `nested more than ${MAX_DEPTH} levels deep`);
    this.#objects++;
    this.#parents.push(value);
    const text = this.#convertObject(value, path);
    this.#parents.pop();
    return text;
  }

  #convertObject(value: object, path: string): string {
    const prototype: object | null = Object.getPrototypeOf(value);
    const serializer = this.#classes.find(prototype);
    if (serializer) {
      const data = encodeInstance(value, serializer, (problem, options) => {
        throw new TidemarkError('INVALID_KEY', `${path} ${problem}. ${this.#advice()}.`, options);
      });
      return `@${JSON.stringify(serializer.id)}[${this.#write(data, `${path}.<${serializer.name}>`)}]`;
    }
    // Deeper inside an argument, `snapshotArguments` could not copy such an object.
    const isDictionary = (this.#option || this.#parents.length === 1) && isOnEmptyPrototype(value);
    const kind = prototype === null || isDictionary ? 'Object' : builtInName(prototype);
    if (!kind || !DATA_CLASSES.includes(kind)) {
      const mayRegister = !this.#option && !hasUnwritableField(value);
      const otherFix = mayRegister ? this.#classes.advise(prototype as object) : undefined;
      throw this.#refusal(path, kindOfInstance(value), otherFix);
    }
    if (kind === 'Object') {
      if (Object.getOwnPropertySymbols(value).length > 0)
        throw this.#refusal(path, 'an object with a symbol key');
      const writeField = (name: string): string =>
        `${this.#write(name, path)}:${this.#write(Reflect.get(value, name), `${path}.${name}`)}`;
      return `<${joinWithCommas(Object.keys(value).sort(), writeField)}>`;
    }
    if (hasSymbolKey(value)) throw this.#refusal(path, `${kindOf(value)} with a symbol key`);
    if (kind === 'Array') {
      if (hasHolesOrNames(value as unknown[]))
        throw this.#refusal(path, 'an array with holes or named properties');
      return this.#writeList(value as unknown[], path);
    }
    if (hasProperties(value)) throw this.#refusal(path, `${kindOf(value)} with named properties`);
    if (kind === 'Date') return `Date[${(value as Date).getTime()}]`;
    // A Set or Map is not sorted, because the function may depend on its order.
    if (kind === 'Set') return `Set${this.#writeList(value as Set<unknown>, path)}`;
    if (kind === 'Map')
      return `Map[${joinWithCommas(value as Map<unknown, unknown>, (pair, i) => this.#writeList(pair, `${path}[${i}]`))}]`;
    return `${kind}[${Buffer.from(value as Uint8Array).toString('base64')}]`;
  }

  #writeList(items: Iterable<unknown>, path: string): string {
    return `[${joinWithCommas(items, (item, i) => this.#write(item, `${path}[${i}]`))}]`;
  }

  #refusal(path: string, what: string, otherFix?: string): TidemarkError {
    const fixes = otherFix ? `${this.#advice()}. Another way: ${otherFix}` : this.#advice();
    return new TidemarkError('INVALID_KEY', `${path} is ${what}, which cannot be part of a key. ${fixes}.`);
  }

  #advice(): string {
    return this.#option
      ? `Make "${this.#option}" return plain data, such as an id, and not a promise`
      : 'Give wrap or @Cached the option "key", a function that returns plain data which identifies the call';
  }
}

/** Fastify's query and parameter objects are plain data, on an empty prototype of their own. */
function isOnEmptyPrototype(value: unknown): value is object {
  const prototype: object | null =
    typeof value === 'object' && value !== null ? Object.getPrototypeOf(value) : null;
  return (
    prototype !== null && Object.getPrototypeOf(prototype) === null && Reflect.ownKeys(prototype).length === 0
  );
}

/** Registering the class of such an instance, as of TypeORM's operators, would only lead to the next refusal. */
function hasUnwritableField(instance: object): boolean {
  return Object.values(Object.getOwnPropertyDescriptors(instance)).some(
    ({ value }) => typeof value === 'function' || typeof value === 'symbol',
  );
}

/** Unlike `map` and `join`, this copies no text, and throws at the first item that makes the string too long. */
function joinWithCommas<T>(items: Iterable<T>, write: (item: T, index: number) => string): string {
  let text = '';
  let index = 0;
  for (const item of items) text += (index > 0 ? ',' : '') + write(item, index++);
  return text;
}

function tooLarge(): TidemarkError {
  return new TidemarkError(
    'INVALID_KEY',
    'The arguments are too large to be a key. Pass less, such as an id.',
  );
}
