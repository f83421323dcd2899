/** A class. This type has no construct signature, because the constructor may be private. */
export interface Class {
  /** The name of the class. */
  readonly name: string;
  /** The prototype of its instances. */
  readonly prototype: object;
}

/** Says why a stored copy of the instance would differ from the instance. `undefined` if it would not. */
export type FlawCheck = (instance: object) => string | undefined;

/** How the instances of one registered class are stored. */
export interface Serializer {
  readonly name: string;
  /** Stored with each instance: `name` for a described class and `[name]` for a bare class, so the two never mix. */
  readonly id: string | [string];
  readonly flaw?: FlawCheck;
  encode(instance: object): unknown;
  decode(data: unknown): unknown;
}
