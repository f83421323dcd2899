import type { Class } from './classes/serializer';

/** Turns values into bytes and back. */
export interface Codec {
  /** The codec's name, which is recorded in each entry. Change it whenever the bytes change meaning. */
  readonly name: string;
  /** Turns a value into bytes. Throws if the value cannot be stored faithfully. */
  encode(value: unknown): Uint8Array;
  /** Turns the bytes from `encode` back into the value. Throws if they are unreadable. */
  decode(bytes: Uint8Array): unknown;
}

/** Tells a codec how to store the instances of one class. Each subclass needs its own `ClassCodec`. */
// biome-ignore lint/suspicious/noExplicitAny: one list holds classes of different types
export interface ClassCodec<T = any, Data = any> {
  /** The name that is stored with each instance. Keep it when the class is renamed. */
  name: string;
  /** The class whose instances this stores. */
  class: abstract new (
    ...args: never[]
  ) => T;
  /** Turns an instance into any data that the codec can store. */
  encode(instance: T): Data;
  /** Rebuilds an instance from the data that `encode` returned. */
  decode(data: Data): T;
}

/** Options of `msgpack()` and `json()`. */
export interface CodecOptions {
  /**
   * The classes whose instances may be stored, or be arguments of wrapped functions. List each subclass too.
   * Instances are stored as their fields, so a class with #private members needs a `ClassCodec`. Default: none.
   */
  classes?: readonly (Class | ClassCodec)[];
}
