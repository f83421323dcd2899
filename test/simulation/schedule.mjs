// One seeded schedule: the real cache code as several processes, through a storm of faults and the calm after it.
import { checkHistory } from '../support/history.mjs';
import { seeded } from '../support/random.mjs';
import { entries, workload } from '../support/workload.mjs';
import { BUS_LAG, World } from './world.mjs';

const MEMORY_CAP = 700;
const LAYOUTS = [
  { name: 'one tier', tiers: ['shared'] },
  { name: 'two tiers', tiers: ['shared', 'shared'] },
  { name: 'two tiers', tiers: ['shared', 'shared'] },
  { name: 'memory and a bus', tiers: ['memory', 'shared'], bus: true, lag: BUS_LAG },
  { name: 'three tiers and a bus', tiers: ['memory', 'shared', 'shared'], bus: true, lag: BUS_LAG },
  { name: 'memory without a bus', tiers: ['memory', 'shared'], lag: MEMORY_CAP + 1 },
  { name: 'three methods', tiers: ['basic'] },
  { name: 'three methods, one process', tiers: ['shared', 'basic'], alone: true },
];

/** Returns the violations, and what the schedule did. `tidemark` is the package's main export. */
export async function simulate(tidemark, seed) {
  const random = seeded(seed);
  const systemRandom = Math.random;
  // The cache draws its back-off and jitter from here.
  Math.random = random;
  try {
    return await run(tidemark, random);
  } finally {
    Math.random = systemRandom;
  }
}

async function run({ createCache, chain, memory, withBypass }, random) {
  const world = new World(random, random.pick([0, 0.003, 0.01, 0.04]));
  const layout = random.pick(LAYOUTS);
  const basic = layout.tiers.includes('basic');
  const servers = layout.tiers.map((_, i, { length }) =>
    world.server(random() < 0.3, random.pick(i < length - 1 ? [0, 0.1, 0.3] : [0, 0, 0.05])),
  );
  const pool = entries(random.pick([1, 1, 2, 3]), random.int(6));
  const skew = random.pick([0, 600_000]);
  const options = {
    versioning: random.pick(['recyclable', 'key-based']),
    writeMode: random() < 0.1 ? 'nearest' : 'through',
    ttl: random.pick([60, '1h', '1h']),
    staleWhileRevalidate: random.pick([false, '1h']),
    staleIfError: random.pick([false, '1h']),
    negativeTtl: random.pick([false, '1h']),
    jitter: random.pick([0, 0.5]),
    maxTtl: random.pick([Infinity, Infinity, '2h', 200]),
    keyLock: random() < 0.1 && { timeout: 50 },
    failOpen: random() < 0.9,
  };
  // Hits cannot resume in a tiny memory tier that is the only one written to.
  const roomInMemory = options.writeMode === 'nearest' ? [100] : [4, 100];
  const history = { writes: [], invalidations: [], reads: [] };
  const changedAt = new Map();
  const problems = [];
  const calls = [];

  const processes = Array.from({ length: layout.alone ? 1 : 2 + random.int(2) }, (_, id) => {
    const process = { id, crashed: false, open: 0 };
    const clock = world.clock(process, Math.round((random() * 2 - 1) * skew));
    const links = layout.tiers.map((kind, i) =>
      kind === 'memory'
        ? {
            storage: memory({ clock, maxEntries: random.pick(roomInMemory), shareValues: random() < 0.5 }),
            ttl: MEMORY_CAP,
          }
        : world.connect(process, servers[i], kind === 'shared'),
    );
    const onError = (error) => error.code === 'UNREADABLE_ENTRY' && problems.push({ problem: error.message });
    const bus = layout.bus ? world.bus(process) : undefined;
    process.cache = createCache({ ...options, storage: chain(...links), bus, clock, onError });
    process.call = workload({
      ...{
        cache: process.cache,
        withBypass,
        process: id,
        history,
        random,
        pool,
        swaps: !basic,
        lists: !basic,
      },
      now: () => world.moment(),
      pause: () => world.sleep(random() * (random() < 0.02 ? 4000 : 40)),
      onChange(names, moment) {
        for (const name of names) changedAt.set(name, moment);
      },
      unchanged(etag) {
        const write = history.writes.find((each) => each.id === etag);
        return write.began > (changedAt.get(write.entry) ?? 0);
      },
    });
    return process;
  });

  const span = random.pick([200, 600, 600, 2500]);
  for (let i = 0; i < 48; i++) {
    const process = random.pick(processes);
    process.open++;
    world.after(random() * span, () => {
      if (process.crashed) return;
      process.call().then(
        (name) => calls.push(name) && process.open--,
        (error) => problems.push({ problem: `unexpected error: ${error.stack}` }),
      );
    });
  }
  if (!layout.alone && random() < 0.2)
    world.after(random() * span, () => Object.assign(processes[0], { crashed: true }));

  await world.run(() => false, span);
  world.stormy = false;
  const alive = processes.filter((process) => !process.crashed);
  const healthy = ({ cache, open }) =>
    open === 0 &&
    cache.stats().pendingInvalidations === 0 &&
    cache.stats().tiers.every((tier) => tier.available);
  const settled = await world.run(() => alive.every(healthy), 60_000);
  // Writes that were held up land now, and the reads below must not see them.
  await world.run(() => false, 10_000);
  if (!settled) problems.push({ problem: 'a call, a delete or a tier never settled' });

  let finished = false;
  const finishing = hitsResume(alive, pool, world, history, problems)
    .catch((error) => problems.push({ problem: `unexpected error after the faults: ${error.stack}` }))
    .then(() => Promise.all(alive.map(({ cache }) => cache.close())));
  void finishing.then(() => {
    finished = true;
  });
  if (!(await world.run(() => finished, 120_000))) problems.push({ problem: 'a call hung after the faults' });

  problems.push(
    ...checkHistory([history], { lag: layout.lag, fencesKeys: !basic || processes.length === 1 }),
  );
  return { problems, layout: layout.name, options, calls, reads: history.reads.length };
}

async function hitsResume(alive, pool, world, history, problems) {
  for (const { cache, id: process } of alive) {
    for (const { namespaces, key, tags, name: entry, groups } of pool) {
      const handle = namespaces.length === 0 ? cache : cache.namespace(namespaces);
      let loads = 0;
      const loader = () => {
        const id = `last.${history.writes.length}`;
        history.writes.push({ id, entry, process, groups, kind: 'load', began: world.moment() });
        loads++;
        return { id };
      };
      for (let i = 0; i < 3; i++) {
        const started = world.moment();
        const value = await handle.getOrLoad(key, loader, {
          tags,
          ttl: '1d',
          maxTtl: Infinity,
          staleWhileRevalidate: false,
        });
        history.reads.push({
          entry,
          process,
          started,
          ended: world.moment(),
          ...(value ? value : { shows: 'nothing' }),
        });
      }
      if (loads > 1) problems.push({ problem: `hits did not resume for ${entry}` });
    }
  }
}
