import { oneOf } from '../src/input/options';
import { hashOf } from '../src/util/bytes';

/** The algorithm that chooses which key a full storage drops. */
export type Eviction = 'lru' | 'sieve' | 's3-fifo';

/** A policy's bookkeeping for one key. A storage's own items extend this class, so that a hit allocates nothing. */
export class Item {
  readonly key: string;
  older: Item | undefined = undefined;
  newer: Item | undefined = undefined;
  queue: Queue | undefined = undefined;
  uses = 0;

  constructor(key: string) {
    this.key = key;
  }
}

export interface Policy {
  add(item: Item): void;
  touch(item: Item): void;
  remove(item: Item): void;
  /** The item to evict next. There must be at least one item, and the caller removes it. */
  victim(): Item;
}

class Queue {
  oldest: Item | undefined;
  newest: Item | undefined;
  size = 0;

  /** Also takes the item out of the queue it was in. */
  push(item: Item): void {
    item.queue?.remove(item);
    item.queue = this;
    item.older = this.newest;
    if (this.newest) this.newest.newer = item;
    else this.oldest = item;
    this.newest = item;
    this.size++;
  }

  remove(item: Item): void {
    if (item.older) item.older.newer = item.newer;
    else this.oldest = item.newer;
    if (item.newer) item.newer.older = item.older;
    else this.newest = item.older;
    item.older = item.newer = item.queue = undefined;
    this.size--;
  }
}

function lru(): Policy {
  const queue = new Queue();
  return {
    add: (item) => queue.push(item),
    touch: (item) => queue.push(item),
    remove: (item) => queue.remove(item),
    victim: () => queue.oldest as Item,
  };
}

/** SIEVE: a pointer (the hand) moves from old items to new, and skips each used item once. Items never move. */
function sieve(): Policy {
  const queue = new Queue();
  let hand: Item | undefined;
  return {
    add: (item) => queue.push(item),
    touch(item: Item): void {
      item.uses = 1;
    },
    remove(item: Item): void {
      if (hand === item) hand = item.newer;
      queue.remove(item);
    },
    victim(): Item {
      for (;;) {
        hand ??= queue.oldest as Item;
        if (hand.uses === 0) return hand;
        hand.uses = 0;
        hand = hand.newer;
      }
    },
  };
}

/** S3-FIFO: new items enter a small queue, and reach the main queue only if they are used or are soon added again. */
function s3Fifo(): Policy {
  const small = new Queue();
  const main = new Queue();
  // The ghost queue: hashes of the keys that were recently evicted from the small queue, in two generations.
  let ghosts = new Set<number>();
  let olderGhosts = new Set<number>();
  return {
    add(item: Item): void {
      const hash = hashOf(item.key);
      const returning = ghosts.has(hash) || olderGhosts.has(hash);
      (returning ? main : small).push(item);
    },
    touch(item: Item): void {
      if (item.uses < 3) item.uses++;
    },
    remove: (item) => item.queue?.remove(item),
    victim(): Item {
      for (;;) {
        const fromSmall = small.size * 9 >= main.size && small.size > 0;
        const item = (fromSmall ? small : main).oldest as Item;
        if (item.uses > 0) {
          item.uses = fromSmall ? 0 : item.uses - 1;
          main.push(item);
          continue;
        }
        if (fromSmall) {
          if (ghosts.size * 2 > small.size + main.size) [olderGhosts, ghosts] = [ghosts, new Set()];
          ghosts.add(hashOf(item.key));
        }
        return item;
      }
    },
  };
}

const POLICIES: Record<Eviction, () => Policy> = { lru, sieve, 's3-fifo': s3Fifo };

export function createPolicy(name: Eviction = 's3-fifo'): Policy {
  return POLICIES[oneOf(name, Object.keys(POLICIES) as Eviction[], 'eviction')]();
}
