// Random calls of every read and write method, recorded as a history for `checkHistory`.

const ENTRIES = [
  { namespaces: [], key: 'plain', tags: [] },
  { namespaces: ['x'], key: 'a', tags: [] },
  { namespaces: [], key: 'tagged', tags: ['y'] },
  { namespaces: ['x'], key: 'b', tags: [] },
  { namespaces: ['x', 'y'], key: 'a', tags: [] },
  { namespaces: ['x'], key: 'tagged', tags: ['y'] },
].map((entry) => ({
  ...entry,
  name: `${entry.namespaces}/${entry.key}`,
  groups: [...entry.namespaces, ...entry.tags],
}));

export const entries = (count = ENTRIES.length, from = 0) =>
  [...ENTRIES, ...ENTRIES].slice(from, from + count);

/** What a caller may get while servers fail. Anything else is a fault of the cache. */
const EXPECTED = [
  'INVALIDATION_FAILED',
  'WRITE_FAILED',
  'TIER_FAILED',
  'TIER_TIMEOUT',
  'TIER_DOWN',
  'COMMITTED_NOT_INVALIDATED',
  'ORIGIN',
];

/**
 * Returns a function that makes one random call. `now` must order events across processes, and `pause`
 * stands for the time that a query takes. `unchanged` says whether the origin may answer "not modified".
 */
export function workload(setup) {
  const { cache, withBypass, process, history, random, now, pause, pool, swaps, lists, unchanged, padding } =
    setup;
  let serial = 0;
  const handle = ({ namespaces }) => (namespaces.length === 0 ? cache : cache.namespace(namespaces));
  const siblings = (entry) =>
    pool.filter((other) => `${other.namespaces}|${other.tags}` === `${entry.namespaces}|${entry.tags}`);
  const valueFor = (write) => ({ id: write.id, padding });

  function begin(entry, kind) {
    const write = {
      id: `${process}.${++serial}`,
      entry: entry.name,
      process,
      groups: entry.groups,
      kind,
      began: now(),
    };
    history.writes.push(write);
    return write;
  }

  /** Records what `run` returns for each entry: a value, true for some value, or undefined. */
  async function reading(asked, run, loads = false) {
    const started = now();
    const results = await run();
    for (const [i, result] of results.entries()) {
      const read = { entry: asked[i].name, process, started, ended: now() };
      if (result === true) history.reads.push({ ...read, shows: 'something' });
      else if (result)
        history.reads.push({ ...read, id: result.padding === padding ? result.id : 'corrupt' });
      else if (loads) history.reads.push({ ...read, shows: 'nothing' });
    }
  }

  /** Records a delete or overwrite, once for each of `effects`, if `run` resolves and does not return false. */
  async function changing(touched, run, effects) {
    const called = now();
    setup.onChange?.(touched, called);
    if ((await run()) === false) return;
    for (const effect of effects())
      history.invalidations.push({ process, called, resolved: now(), ...effect });
  }

  const dropping = (names, run) => changing(names, run, () => [{ entries: names }]);

  function setting(writes, run) {
    const settling = () =>
      run().finally(() => {
        for (const write of writes) write.settled = now();
      });
    const effects = () => writes.map((write) => ({ entries: [write.entry], overwrite: write.id }));
    return changing(
      writes.map((write) => write.entry),
      settling,
      effects,
    );
  }

  async function load(entry, controls, onWrite) {
    const renews = controls.etag !== undefined && unchanged?.(controls.etag);
    const write = renews ? undefined : begin(entry, 'load');
    const luck = random();
    if (write) write.nothing = luck > 0.93;
    onWrite?.(write);
    await pause();
    if (luck < 0.07) throw Object.assign(new Error('the origin failed'), { code: 'ORIGIN' });
    if (renews) return controls.notModified();
    if (luck < 0.5) controls.setEtag(write.id);
    return write.nothing ? undefined : valueFor(write);
  }

  const getOrLoad = (entry) =>
    reading(
      [entry],
      async () => [
        await handle(entry).getOrLoad(entry.key, (context) => load(entry, context), { tags: entry.tags }),
      ],
      true,
    );

  const calls = {
    getOrLoad,
    getOrLoadMany(entry) {
      const asked = siblings(entry);
      const loadOne = async (key, context) => [
        key,
        await load(
          asked.find((each) => each.key === key),
          context.for(key),
        ),
      ];
      const loader = async (keys, context) =>
        new Map(await Promise.all(keys.map((key) => loadOne(key, context))));
      return reading(
        asked,
        () =>
          handle(entry).getOrLoadMany(
            asked.map(({ key }) => key),
            loader,
            { tags: entry.tags },
          ),
        true,
      );
    },
    get: (entry) => reading([entry], async () => [await handle(entry).get(entry.key)]),
    getMany: (entry) =>
      reading(siblings(entry), () => handle(entry).getMany(siblings(entry).map(({ key }) => key))),
    has: (entry) => reading([entry], async () => [await handle(entry).has(entry.key)]),
    ttl: (entry) => reading([entry], async () => [(await handle(entry).ttl(entry.key)) > 0]),
    touch: (entry) => reading([entry], async () => [await handle(entry).touch(entry.key)]),
    expire: (entry) => reading([entry], async () => [await handle(entry).expire(entry.key, '1m')]),

    set(entry) {
      const write = begin(entry, 'set');
      return setting([write], () => handle(entry).set(entry.key, valueFor(write), { tags: entry.tags }));
    },
    setMany(entry) {
      const writes = siblings(entry).map((each) => begin(each, 'set'));
      const items = siblings(entry).map(({ key }, i) => ({ key, value: valueFor(writes[i]) }));
      return setting(writes, () => handle(entry).setMany(items, { tags: entry.tags }));
    },
    async byHand(entry) {
      // A handle of its own, which plain keys do not have; and a miss cannot know the tags.
      if (entry.namespaces.length === 0 || entry.tags.length > 0) return;
      const own = handle(entry);
      if (await own.get(entry.key)) return;
      const write = begin(entry, 'by hand');
      await pause();
      await setting([write], () => own.set(entry.key, valueFor(write)));
    },
    bypass(entry) {
      let write;
      const loader = (context) =>
        load(entry, context, (begun) => {
          write = begun;
        });
      async function run() {
        await withBypass('read', () => handle(entry).getOrLoad(entry.key, loader, { tags: entry.tags }));
        // A bypass is a read, so it resolves even if a tier is still owed a delete.
        return cache.stats().pendingInvalidations === 0;
      }
      return changing([entry.name], run, () => [{ entries: [entry.name], overwrite: write.id }]);
    },
    transaction: (entry) =>
      dropping([entry.name], () =>
        cache.transaction(() => handle(entry).set(entry.key, 'never stored').then(pause)),
      ),
    delete: (entry) => dropping([entry.name], () => handle(entry).delete(entry.key)),
    invalidate(entry) {
      const groups = [random.pick(entry.groups) ?? 'x'];
      const touched = pool.filter((each) => each.groups.includes(groups[0])).map((each) => each.name);
      return changing(
        touched,
        () => cache[random.pick(['delete', 'invalidate'])](groups),
        () => [{ groups }],
      );
    },
  };

  const atomic = {
    async setIfAbsent(entry) {
      const write = begin(entry, 'set');
      // It has no miss to answer, so even this process's deletes meet it as they would another's.
      write.process = undefined;
      try {
        await handle(entry).setIfAbsent(entry.key, valueFor(write), { tags: entry.tags });
      } finally {
        write.settled = now();
      }
    },
    // A sum of n needs n increments that no invalidation has dropped.
    async increment(entry) {
      const counter = { name: `${entry.namespaces}/counter`, groups: entry.namespaces };
      const write = Object.assign(begin(counter, 'set'), { process: undefined });
      const started = now();
      try {
        const sum = await handle(entry).increment('counter');
        if (sum > 1)
          history.reads.push({
            entry: counter.name,
            process,
            started,
            ended: now(),
            shows: 'something',
            atLeast: sum,
          });
      } finally {
        write.settled = now();
      }
    },
  };

  const listing = {
    keys: (entry) =>
      reading([entry], async () => {
        for await (const key of handle(entry).keys({ prefix: entry.key }))
          if (key === entry.key) return [true];
        return [];
      }),
    deleteByPrefix: (entry) => dropping([entry.name], () => handle(entry).deleteByPrefix(entry.key)),
    clear: () =>
      dropping(
        pool.map(({ name }) => name),
        () => cache.clear(),
      ),
  };

  const all = { ...calls, ...(swaps && atomic), ...(lists && listing) };
  const mix = [
    ...Object.keys(all),
    ...Array(9).fill('getOrLoad'),
    'get',
    'get',
    'delete',
    'delete',
    'invalidate',
    'invalidate',
  ];

  return async () => {
    const name = random.pick(mix);
    try {
      await all[name](random.pick(pool));
    } catch (error) {
      if (!EXPECTED.includes(error.code)) throw error;
    }
    return name;
  };
}
