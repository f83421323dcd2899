import type { CacheEvent } from './events';

/** Returns the name of a read's group in `stats().labels`, or `undefined` to leave the read out. */
export type Labeller = (key: string, namespaces: readonly string[]) => string | undefined;

/** The reads of one label. */
export interface LabelStats {
  /** What the `label` function returned. Labels after the first 100 are counted together as `'(other)'`. */
  name: string;
  /** Keys with this label that a tier answered. */
  hits: number;
  /** Keys with this label that no tier answered. */
  misses: number;
}

const MAX_LABELS = 100;
const MAX_LENGTH = 200;
/** Where reads go once there are too many labels. */
const REST = '(other)';

/** Counts hits and misses by label, from the cache's events. */
export class Labels {
  readonly #labelOf: Labeller;
  readonly #counts = new Map<string, LabelStats>();

  constructor(labelOf: Labeller) {
    this.#labelOf = labelOf;
  }

  readonly count = (event: CacheEvent): void => {
    if (event.type !== 'hit' && event.type !== 'miss') return;
    const label: unknown = this.#labelOf(event.key, event.namespaces);
    if (label === undefined) return;
    if (typeof label !== 'string') throw new TypeError('it must return text or undefined.');
    this.#countsOf(label.slice(0, MAX_LENGTH))[event.type === 'hit' ? 'hits' : 'misses']++;
  };

  snapshot(): LabelStats[] {
    return Array.from(this.#counts.values(), (counts) => ({ ...counts }));
  }

  #countsOf(label: string): LabelStats {
    const name = this.#counts.has(label) || this.#counts.size < MAX_LABELS ? label : REST;
    const counts = this.#counts.get(name) ?? { name, hits: 0, misses: 0 };
    this.#counts.set(name, counts);
    return counts;
  }
}
