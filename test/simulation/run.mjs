// Usage: npm run simulate -- [schedules] [first seed]
import * as tidemark from 'tidemark';
import { simulate } from './schedule.mjs';

const [count = 200_000, first = 1] = process.argv.slice(2).map(Number);
let failures = 0;
let reads = 0;
for (let seed = first; seed < first + count; seed++) {
  const result = await simulate(tidemark, seed);
  reads += result.reads;
  if (result.problems.length === 0) continue;
  failures++;
  console.log(
    `Seed ${seed} (${result.layout}): ${result.problems[0].problem}. Replay: npm run simulate -- 1 ${seed}`,
  );
  if (count === 1) console.dir(result, { depth: 5 });
}
console.log(`${count} schedules, ${reads} reads checked, ${failures} with a violation`);
process.exitCode = failures === 0 ? 0 : 1;
