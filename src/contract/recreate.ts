// A cache closes its storages and its bus, so a configuration that is used for several caches needs new ones for each.
import { sharedByCopies } from '../util/shared-by-copies';

const factories = sharedByCopies('factories.1', () => new WeakMap<object, () => object>());

/** Records how to make another storage or bus with the same settings. Returns `part`. */
export function recreatable<Part extends object>(factory: () => Part, part: NoInfer<Part>): Part {
  factories.set(part, factory);
  return part;
}

/** A new storage or bus with the same settings, or `undefined` if `part` does not say how to make one. */
export function recreate<Part extends object>(part: Part): Part | undefined {
  return factories.get(part)?.() as Part | undefined;
}
