// Throughput and latency beside the peers.
import { startMemcached, startRedis } from '../scripts/servers.mjs';
import { PEERS } from './contenders.mjs';
import { child, figure, median, table } from './support.mjs';

const BARE = 'bare ioredis';
// async-cache-dedupe has no tiers and hands every caller the same object. It is shown, but is no peer here.
const IN_MEMORY = ['bentocache', 'cacheable', 'async-cache-dedupe, memory only'];
const ON_REDIS = [...PEERS, BARE, 'async-cache-dedupe, auto-pipelined', 'bare ioredis, auto-pipelined'];

/** `against` lists the rivals that the summary compares Tidemark with. 'peers' is the fastest of them. */
const WORKLOADS = [
  {
    title: 'Grouped hit on Redis, 1 caller',
    grouped: true,
    callers: 1,
    rivals: [...PEERS, BARE],
    against: ['peers'],
  },
  {
    title: 'Grouped hit on Redis, 64 callers',
    grouped: true,
    callers: 64,
    rivals: ON_REDIS,
    against: ['peers', BARE],
  },
  { title: 'Plain hit on Redis, 64 callers', callers: 64, rivals: ON_REDIS, against: ['peers'] },
  {
    title: 'Grouped miss and fill on Redis, 64 callers',
    grouped: true,
    misses: true,
    callers: 64,
    rivals: ON_REDIS,
    against: ['peers'],
  },
  {
    title: "The same, over a new process's first 2,000",
    grouped: true,
    misses: true,
    count: 2000,
    callers: 64,
    rivals: [...PEERS, BARE],
    against: ['peers'],
  },
  {
    title: 'Grouped set on Redis, 64 callers',
    grouped: true,
    sets: true,
    callers: 64,
    rivals: [...PEERS, BARE],
    against: ['peers'],
  },
  ...[false, true].map((misses) => ({
    title: `Grouped ${misses ? 'miss and fill' : 'hit'} on Redis a millisecond away, 1 caller`,
    grouped: true,
    misses,
    delayed: true,
    callers: 1,
    rivals: [...PEERS, BARE],
    against: [],
  })),
  {
    title: 'Grouped hit in memory in front of Redis',
    grouped: true,
    memory: true,
    callers: 1,
    rivals: IN_MEMORY,
    against: ['peers'],
  },
  {
    title: 'The same with shared frozen values',
    grouped: true,
    memory: true,
    shared: true,
    callers: 1,
    rivals: [...IN_MEMORY, 'lru-cache'],
    against: ['lru-cache'],
  },
  {
    title: 'getMany of 100 on memcached',
    onMemcached: true,
    batch: 100,
    callers: 1,
    rivals: ['bare memjs'],
    against: ['bare memjs'],
  },
  {
    title: 'Grouped hit of 100 rows on Redis, 64 callers',
    grouped: true,
    rows: 100,
    callers: 64,
    rivals: [...PEERS, BARE],
    against: ['peers'],
  },
];

async function measure(workload, { rounds, ms, only }) {
  const server = await (workload.onMemcached ? startMemcached() : startRedis());
  const relay = workload.delayed ? child('relay.mjs') : undefined;
  const address = relay ? await relay('start', server.port) : server.address;
  const place = workload.onMemcached ? { memcached: address } : { redis: address };
  const names = ['tidemark', ...workload.rivals].filter((name) => !only || new RegExp(only).test(name));
  const workers = [];
  try {
    const samples = names.map(() => []);
    // Round 0 warms up. Each round starts with another contender.
    for (let round = 0; round <= rounds; round++) {
      for (let turn = 0; turn < names.length; turn++) {
        const i = (round + turn) % names.length;
        if (workload.count || !workers[i]) {
          await workers[i]?.end();
          workers[i] = child('speed-worker.mjs');
          await workers[i]('start', names[i], { ...workload, ...place, name: `c${i}r${round}` });
        }
        // A process that has sat idle starts with cold caches and a shrunken heap.
        if (!workload.count) await workers[i]('round', ms / 3);
        const sample = await workers[i]('round', ms);
        if (round > 0) samples[i].push(sample);
      }
    }
    return names.map((name, i) => {
      const [rates, cpu, p50, p99] = ['rate', 'cpu', 'p50', 'p99'].map((part) =>
        samples[i].map((sample) => sample[part]),
      );
      return {
        name,
        rate: median(rates),
        low: Math.min(...rates),
        high: Math.max(...rates),
        cpu: median(cpu),
        p50: median(p50),
        p99: median(p99),
      };
    });
  } finally {
    await Promise.all([...workers, relay].map((ask) => ask?.end()));
    await server.stop();
  }
}

export async function speed(options) {
  const measured = [];
  for (const workload of WORKLOADS.filter(({ title }) => new RegExp(options.workload ?? '').test(title))) {
    console.error(workload.title);
    measured.push({ ...workload, results: await measure(workload, options) });
  }

  const summary = measured.flatMap(({ title, against, results }) =>
    against.flatMap((rival) => {
      const rivals = results.filter(({ name }) =>
        rival === 'peers' ? PEERS.includes(name) : name === rival,
      );
      const [best] = rivals.sort((a, b) => b.rate - a.rate);
      if (!best) return [];
      const ratio = results[0].rate / best.rate;
      return [[title, best.name, `${ratio.toFixed(2)}×`]];
    }),
  );
  const details = measured.flatMap(({ title, results }) =>
    results.map(({ name, rate, low, high, cpu, p50, p99 }, i) => {
      return [
        i === 0 ? title : '',
        name,
        figure(rate),
        `${figure(low)} to ${figure(high)}`,
        figure(cpu),
        figure(p50),
        figure(p99),
      ];
    }),
  );
  const text = [
    table(['Workload', 'Against', "Tidemark's rate"], summary),
    table(['Workload', 'Library', 'Calls/s', 'Range of rounds', 'CPU, µs', 'p50, µs', 'p99, µs'], details),
  ].join('\n\n');
  return { text, measured };
}
