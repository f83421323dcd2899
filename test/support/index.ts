import { randomUUID } from 'node:crypto';
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createCache, memory } from 'tidemark';
import { onTestFinished } from 'vitest';

/** Lets everything that needs no timer or I/O run to its end. */
export const settle = () => new Promise((resolve) => setImmediate(resolve));

export function gate() {
  const handle = {};
  handle.opened = new Promise((resolve) => {
    handle.open = resolve;
  });
  return handle;
}

/** A loader that reads its result at once, and returns it when the test says so. */
export function gatedLoader(read) {
  const entered = gate();
  const released = gate();
  const loader = async (...args) => {
    loader.calls++;
    const value = typeof read === 'function' ? read(...args) : read;
    entered.open();
    await released.opened;
    if (value instanceof Error) throw value;
    return value;
  };
  return Object.assign(loader, { calls: 0, entered: entered.opened, release: released.open });
}

/** Time moves only when told to. Timers are the system's, so it suits real servers. */
export function steppedClock(time = 1_800_000_000_000) {
  const clock = {
    time,
    now: () => clock.time,
  };
  return clock;
}

/** Timers too run only when told to. */
export function manualClock() {
  const timers = new Set();
  const clock = Object.assign(steppedClock(), {
    timers,
    after(ms, callback) {
      const timer = { at: clock.time + ms, callback };
      timers.add(timer);
      return () => timers.delete(timer);
    },
    async advance(ms) {
      const end = clock.time + ms;
      for (;;) {
        await settle();
        const [next] = [...timers].filter((timer) => timer.at <= end).sort((a, b) => a.at - b.at);
        if (!next) break;
        timers.delete(next);
        clock.time = Math.max(clock.time, next.at);
        next.callback();
      }
      clock.time = end;
    },
  });
  return clock;
}

/** A cache that collects what it reports in `errors`, and is closed after the test. */
export function open(options = {}) {
  const errors = [];
  const timeout = options.clock?.after ? '500ms' : '20s';
  const cache = createCache({ timeout, onError: (error) => errors.push(error), ...options });
  onTestFinished(async () => {
    const closed = cache.close();
    await options.clock?.advance?.(10_000);
    await closed;
  });
  return Object.assign(cache, { errors });
}

/** Returns a maker of caches that share `connect`'s servers and one prefix, as the processes of a service do. */
export function fleet(connect, common = {}) {
  const prefix = randomUUID();
  return (options = {}) => open({ storage: connect(), prefix, ...common, ...options });
}

/** A shared storage that records its calls. `before` and `after` can hold up or fail each. */
export function server(name = 'server', inner = memory()) {
  const storage = { name, inner, calls: [], list: inner.list, before: undefined, after: undefined };
  for (const method of ['getMany', 'setMany', 'deleteMany', 'swapMany']) {
    storage[method] = async (items) => {
      storage.calls.push({ method, keys: items.map((item) => item.key ?? item) });
      await storage.before?.(method, items);
      const result = await inner[method](items);
      await storage.after?.(method, items);
      return result;
    };
  }
  return storage;
}

export function threeMethods({ getMany, setMany, deleteMany } = memory()) {
  return { getMany, setMany, deleteMany };
}

export const refuse = () => Promise.reject(new Error('connection refused'));
export const hang = () => new Promise(() => {});

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items.flat().sort();
}

/** Shows a promise's state without waiting for it. */
export function watch(promise) {
  const seen = { state: 'pending' };
  promise.then(
    (value) => Object.assign(seen, { state: 'resolved', value }),
    (error) => Object.assign(seen, { state: 'rejected', error }),
  );
  return seen;
}

export const coded = (code, pattern = /./) => ({
  asymmetricMatch: (error) => error?.code === code && pattern.test(error.message),
  toString: () => `${code} ${pattern}`,
  toAsymmetricMatcher: () => `${code} ${pattern}`,
  $$typeof: Symbol.for('jest.asymmetricMatcher'),
});

/** The error that `run` throws or rejects with. */
export async function failure(run) {
  try {
    await run();
  } catch (error) {
    return error;
  }
  return 'no failure';
}

export { seeded } from './random.mjs';

/** A folder that is removed after the test. */
export function tempFolder() {
  const path = mkdtempSync(join(tmpdir(), 'tidemark-'));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

export const filesIn = (path) =>
  readdirSync(path, { recursive: true })
    .map((name) => join(path, name))
    .filter((name) => statSync(name, { throwIfNoEntry: false })?.isFile());
