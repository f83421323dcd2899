// Hit ratios of the eviction policies, through getOrLoad.
import { seeded } from '../test/support/random.mjs';
import { built } from './contenders.mjs';
import { table } from './support.mjs';

const { createCache, memory } = built('tidemark');
const KEYS = 100_000;
const READS = 300_000;
const POLICIES = ['lru', 'sieve', 's3-fifo'];

function zipf(skew, random) {
  let sum = 0;
  const upTo = Float64Array.from({ length: KEYS }, (_, rank) => {
    sum += (rank + 1) ** -skew;
    return sum;
  });
  return () => {
    const point = random() * sum;
    let [low, high] = [0, KEYS - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (upTo[middle] < point) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}

const WORKLOADS = {
  'Zipf 0.8': [0.8, (draw) => draw()],
  'Zipf 1.0': [1, (draw) => draw()],
  'Zipf 1.0, with scans as a quarter of reads': [
    1,
    (draw, i) => (i % 20_000 >= 15_000 ? `scan${i}` : draw()),
  ],
  'Zipf 1.0, hot keys change every 50,000 reads': [1, (draw, i) => `${Math.floor(i / 50_000)}:${draw()}`],
};

export async function eviction() {
  const rows = [];
  for (const [title, [skew, keyAt]] of Object.entries(WORKLOADS)) {
    for (const maxEntries of [1000, 10_000]) {
      const ratios = [];
      for (const policy of POLICIES) {
        const draw = zipf(skew, seeded(1));
        const cache = createCache({ storage: memory({ eviction: policy, maxEntries }) });
        for (let i = 0; i < READS; i++) await cache.getOrLoad(`${keyAt(draw, i)}`, () => 1);
        ratios.push(`${((100 * cache.stats().hits) / READS).toFixed(1)}%`);
        await cache.close();
      }
      rows.push([title, maxEntries.toLocaleString('en-US'), ...ratios]);
    }
  }
  return { text: table(['Workload', 'Room for', ...POLICIES], rows) };
}
