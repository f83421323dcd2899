import { checkOptions, hasMethods, invalidOption } from '../input/options';
import type { ClassCodec, CodecOptions } from './codec';

/** The classes registered with one codec. */
export class Classes {
  readonly #byPrototype = new Map<unknown, ClassCodec>();
  readonly #byName = new Map<unknown, ClassCodec>();

  constructor(options: CodecOptions, where: string) {
    checkOptions(options, ['classes'], where);
    const { classes = [] } = options;
    if (!Array.isArray(classes)) throw invalidOption('classes', 'an array');
    for (const entry of classes) {
      if (!hasMethods(entry, 'class', 'encode', 'decode') || typeof entry.name !== 'string' || !entry.name) {
        throw invalidOption('Each of classes', '{ name, class, encode, decode }');
      }
      if (this.#byName.has(entry.name) || this.#byPrototype.has(entry.class.prototype)) {
        throw invalidOption(`The class "${entry.name}"`, 'registered once, under a name of its own');
      }
      this.#byName.set(entry.name, entry);
      this.#byPrototype.set(entry.class.prototype, entry);
    }
  }

  find(prototype: unknown): ClassCodec | undefined {
    return this.#byPrototype.get(prototype);
  }

  revive(name: unknown, data: unknown): unknown {
    const entry = this.#byName.get(name);
    if (!entry) throw new Error('An entry holds a class that is not registered.');
    return entry.decode(data);
  }
}
