// What the decorators share: checking where they stand, and replacing a method without losing what other decorators know of it.
import { TidemarkError } from '../../errors';
import { injectApplication } from './injection';
import { takesResponse } from './route-metadata';

export type Method = (this: object, ...args: unknown[]) => unknown;

/** A decorator for an async method. TypeScript infers the types in its options from the method. */
export type AsyncMethodDecorator<This, Args extends unknown[], Result> = (
  prototype: This,
  name: string | symbol,
  descriptor: {
    /** The method. */
    value?: (...args: Args) => Promise<Result>;
  },
) => void;

/** The name of a method with its class, such as `Users.find`. Throws if the decorator is not on an instance method. */
export function methodLabel(
  decorator: string,
  prototype: unknown,
  name: string | symbol,
  descriptor: { value?: unknown } | undefined,
): string {
  if (typeof prototype === 'object' && prototype !== null && typeof descriptor?.value === 'function')
    return `${prototype.constructor.name}.${String(name)}`;
  throw new TidemarkError(
    'INVALID_ARGUMENT',
    `${decorator} goes on an instance method, and not on a class, a field, a getter or a static method. It needs "experimentalDecorators", as Nest does.`,
  );
}

/** A cached handler does not run on a hit, so it could neither send the response nor set its headers. */
export function refuseResponseParameter(prototype: object, name: string | symbol, label: string): void {
  if (!takesResponse(prototype, name)) return;
  throw new TidemarkError(
    'UNSUPPORTED',
    `${label} uses @Res() or @Next(), but a cached handler does not run on a hit. Set headers with @Header() or a StreamableFile's options, or put @Cached on the method that the handler calls.`,
  );
}

/** Puts the result of `replace` in the place of a method, and has Nest inject the application into the method's class. */
export function replaceMethod(
  prototype: object,
  descriptor: { value?: unknown },
  replace: (original: Method) => Method,
): void {
  injectApplication(prototype);
  const original = descriptor.value as Method;
  const replacement = replace(original);
  Object.defineProperties(replacement, {
    name: { value: original.name },
    length: { value: original.length },
  });
  // Decorators such as @Get keep their metadata on the function itself.
  for (const key of Reflect.getMetadataKeys(original))
    Reflect.defineMetadata(key, Reflect.getMetadata(key, original), replacement);
  descriptor.value = replacement;
}
