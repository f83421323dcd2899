import { inspect } from 'node:util';
import { kindOf, TidemarkError } from '../errors';
import { encodeInstance, kindOfInstance } from './classes/advice';
import type { Serializer } from './classes/serializer';
import { hasHolesOrNames, hasProperties, hasSymbolKey } from './properties';

export const MAX_DEPTH = 100;
/** An object that a value holds several times is stored once per use, so a small value can expand enormously. */
export const MAX_OBJECTS: number = 2 ** 24;

export function tooLarge(size: number | `at least ${number}`, limit: number): TidemarkError {
  return new TidemarkError(
    'VALUE_TOO_LARGE',
    `The value takes ${size} bytes, over the limit of ${limit}. Cache less at once, or raise maxValueSize.`,
  );
}

/** One encoder's walk through a value. It tracks the current path, for error messages, and the size so far. */
export class Walk {
  readonly #convert: (value: unknown, walk: Walk) => unknown;
  /** The steps to the current value, and the objects that hold it. Items from `#depth` on are left over. */
  readonly #path: (string | number)[] = [];
  readonly #parents: object[] = [];
  readonly #limit: number;
  #depth = 0;
  #objects = 0;
  #bytes = 0;

  constructor(convert: (value: unknown, walk: Walk) => unknown, limit: number) {
    this.#convert = convert;
    this.#limit = limit;
  }

  /** Counts bytes before they are written. Never count too many, or a value that fits would be refused. */
  count(bytes: number): void {
    this.#bytes += bytes;
    if (this.#bytes > this.#limit) throw tooLarge(`at least ${this.#bytes}`, this.#limit);
  }

  /** True if the current value is an item of an array. */
  get inArray(): boolean {
    const depth = this.#depth;
    return depth > 0 && typeof this.#path[depth - 1] === 'number' && Array.isArray(this.#parents[depth - 1]);
  }

  /** Converts `value`, which `parent` holds at `step`. */
  child(parent: object, step: string | number, value: unknown): unknown {
    const depth = this.#depth++;
    this.#path[depth] = step;
    this.#parents[depth] = parent;
    if (typeof value === 'object') {
      if (depth >= MAX_DEPTH) this.#refuseDepth();
      if (++this.#objects > MAX_OBJECTS)
        this.refuse('is past the limit of 16 million objects. Cache less at once');
    }
    const converted = this.#convert(value, this);
    this.#depth = depth;
    return converted;
  }

  /** Converts an array's items, and calls `each` with every result before converting the next item. */
  items(array: readonly unknown[], each: (item: unknown) => void): unknown[] {
    this.#refuseSymbolKeys(array);
    if (hasHolesOrNames(array)) {
      this.refuse('is an array with holes or named properties. Copy it with [...array]');
    }
    const { length } = array;
    // Each item takes a byte or more, so an array that cannot fit is refused before its copy is allocated.
    if (this.#bytes + length > this.#limit) throw tooLarge(`at least ${this.#bytes + length}`, this.#limit);
    // Growing by `push` would give each short array room for 17 items.
    const items: unknown[] = new Array(length);
    for (let i = 0; i < length; i++) {
      items[i] = this.child(array, i, array[i]);
      each(items[i]);
    }
    return items;
  }

  fields(object: object): string[] {
    if (!hasSymbolKey(object)) return Object.keys(object);
    // A spread would copy the symbol too.
    const copy = 'Object.fromEntries(Object.entries(row))';
    this.refuse(
      Object.hasOwn(object, inspect.custom)
        ? `has a hook for util.inspect, as rows from Prisma's $extends do. Copy the row, and each such row inside it, with ${copy}`
        : `has a symbol key. Copy the object without the symbol, using ${copy}`,
    );
  }

  /** Refuses a Date, Map, Set or byte array that has properties, because only its contents are stored. */
  refuseProperties(object: object): void {
    if (!hasProperties(object)) return;
    this.#refuseSymbolKeys(object);
    this.refuse(`is ${kindOf(object)} with named properties. Move the properties to an enclosing object`);
  }

  /** Converts the data that `serializer` extracts from an instance of a registered class. */
  instance(instance: object, serializer: Serializer): unknown {
    this.count(serializer.name.length);
    const data = encodeInstance(instance, serializer, (problem, options) => this.refuse(problem, options));
    return this.child(instance, `<${serializer.name}>`, data);
  }

  refuseKind(value: unknown, fix: string): never {
    this.refuse(`is ${kindOfInstance(value)}. ${fix}`);
  }

  refuse(problem: string, options?: { cause: unknown }): never {
    const path = this.#path.slice(0, this.#depth).map(formatStep).join('');
    throw new TidemarkError(
      'UNSTORABLE_VALUE',
      `Cannot store the value faithfully: value${path} ${problem}.`,
      options,
    );
  }

  #refuseSymbolKeys(object: object): void {
    if (hasSymbolKey(object)) this.refuse('has a symbol key. Remove it');
  }

  #refuseDepth(): never {
    const parents = this.#parents.slice(0, this.#depth);
    const repeat = parents.findIndex((parent, i) => parents.indexOf(parent) < i);
    if (repeat === -1) this.refuse(`is nested more than ${MAX_DEPTH} levels deep. Flatten it`);
    this.#depth = repeat;
    this.refuse('is a circular reference. Remove it. If a relation points both ways, store one direction');
  }
}

function formatStep(step: string | number): string {
  if (typeof step === 'number') return `[${step}]`;
  return /^(<.*>|[A-Za-z_$][\w$]*)$/.test(step) ? `.${step}` : `[${JSON.stringify(step.slice(0, 64))}]`;
}
