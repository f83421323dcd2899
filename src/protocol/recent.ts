import type { Target } from '../tier/ledger';

const MAX_KEYS = 10_000;
const MAX_RANGES = 100;

/** The latest deletes made in this process. They fence a `set` for the time before it holds a lease. */
export class Recent {
  #keys = new Map<string, number>();
  #olderKeys = new Map<string, number>();
  readonly #ranges = new Map<string, number>();
  #latest = 0;
  #latestOlder = 0;
  /** Deletes up to this moment may be forgotten, so anything begun before it counts as deleted. */
  #forgotten = 0;

  note(targets: readonly Target[], moment: number): void {
    this.#latest = moment;
    for (const { key, range } of targets) {
      (range ? this.#ranges : this.#keys).set(key, moment);
      if (this.#keys.size >= MAX_KEYS) {
        this.#forgotten = Math.max(this.#forgotten, this.#latestOlder);
        this.#latestOlder = moment;
        this.#olderKeys = this.#keys;
        this.#keys = new Map();
      }
      if (this.#ranges.size > MAX_RANGES) {
        this.#forgotten = moment;
        this.#ranges.clear();
      }
    }
  }

  deletedSince(moment: number, slot: string, versionKeys: readonly string[]): boolean {
    if (this.#latest < moment) return false;
    if (this.#forgotten > moment) return true;
    for (const [start, at] of this.#ranges) if (at > moment && slot.startsWith(start)) return true;
    return [slot, ...versionKeys].some(
      (key) => (this.#keys.get(key) ?? this.#olderKeys.get(key) ?? 0) > moment,
    );
  }
}
