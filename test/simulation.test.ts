import * as tidemark from 'tidemark';
import { expect, it } from 'vitest';
import { simulate } from './simulation/schedule.mjs';

it.each([1, 501, 1001, 1501])(
  'keeps the promise in 500 schedules from seed %i',
  { timeout: 300_000 },
  async (first) => {
    const methods = new Set();
    let reads = 0;
    for (let seed = first; seed < first + 500; seed++) {
      const result = await simulate(tidemark, seed);
      expect(result.problems, `Replay: npm run simulate -- 1 ${seed}`).toEqual([]);
      for (const name of result.calls) methods.add(name);
      reads += result.reads;
    }
    expect([methods.size, reads > 10_000]).toEqual([20, true]);
  },
);

it('replays a seed exactly', async () => {
  for (const seed of [1, 2, 3, 4, 5])
    expect(await simulate(tidemark, seed)).toEqual(await simulate(tidemark, seed));
});

it('catches a cache whose invalidations do nothing', async () => {
  const createCache = (options) =>
    Object.assign(tidemark.createCache(options), { invalidate: async () => {} });
  const problems = [];
  for (let seed = 1; seed <= 40; seed++)
    problems.push(...(await simulate({ ...tidemark, createCache }, seed)).problems);
  expect(problems.map(({ problem }) => problem)).toContain('stale read');
});
