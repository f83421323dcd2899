import { holdsAt } from '../contract/bytes';
import type { Stamp } from './flight';

/** A `get` that found nothing, and whose caller may now be loading the value by hand. */
export interface Miss {
  /** Each tier's versions at the time, by depth. */
  stamps: readonly (Stamp | undefined)[];
  moment: number;
  /** The same by the clock. */
  at: number;
}

const MAX_MISSES = 10_000;
/** How long a forgotten miss goes on fencing sets. A load by hand that takes longer is not fenced. */
const GRACE = 60_000;

/** One handle's oldest unanswered miss on each key. */
export class Misses {
  #current = new Map<string, Miss>();
  #older = new Map<string, Miss>();
  #latestStamps: Miss['stamps'] = [];
  /** The oldest miss of each batch that was forgotten, standing in for the rest. */
  #standIns: { miss: Miss; until: number }[] = [];

  /** A copy that is safe to keep: a version read from a server is a view that pins the whole reply. */
  retain(stamps: Miss['stamps']): Miss['stamps'] {
    const latest = this.#latestStamps;
    if (stamps.length !== latest.length || latest.some((stamp, depth) => !isSame(stamp, stamps[depth]))) {
      this.#latestStamps = Array.from(stamps, (stamp) => stamp?.map((version) => new Uint8Array(version)));
    }
    return this.#latestStamps;
  }

  remember(key: string, miss: Miss): void {
    if (this.#current.has(key) || this.#older.has(key)) return;
    this.#current.set(key, miss);
    if (this.#current.size < MAX_MISSES) return;

    const [oldest] = this.#older.values();
    this.#standIns = this.#standIns.filter(({ until }) => until > miss.at);
    // Two are enough: the first covers the misses forgotten until the second began.
    if (oldest && this.#standIns.length < 2) this.#standIns.push({ miss: oldest, until: 0 });
    const last = this.#standIns.at(-1);
    if (oldest && last) last.until = miss.at + GRACE;
    this.#older = this.#current;
    this.#current = new Map();
  }

  /** The miss that a `set` of `key` answers. */
  take(key: string, now: number): Miss | undefined {
    const miss = this.#current.get(key) ?? this.#older.get(key);
    this.#current.delete(key);
    this.#older.delete(key);
    return miss ?? this.#standIns.find(({ until }) => until > now)?.miss;
  }

  /** Undoes `take` for a `set` that failed, and may be tried again. */
  restore(key: string, miss: Miss): void {
    this.take(key, miss.at);
    this.remember(key, miss);
  }
}

function isSame(a: Stamp | undefined, b: Stamp | undefined): boolean {
  return a && b ? a.length === b.length && a.every((version, i) => holdsAt(b[i], version, 0)) : a === b;
}
