// Calls a loader for flights that no tier could answer, and turns its result into entries.
import { isMap } from 'node:util/types';
import { closedError, kindOf, TidemarkError } from '../errors';
import type { Entry } from '../format/record';
import { BatchContext, type BatchLoader, type Controls } from './context';
import type { Core } from './core';
import type { Flight, Outcome, Request } from './flight';
import type { Cargo } from './land';
import { enclosingLoad, enterLoad, leaveLoad, type RunningLoad } from './nesting';
import { makeEntry } from './policy';

/** Runs the request's loader once, under the load timeout. */
export function callLoader(
  core: Core,
  request: Request,
  previous: Map<string, Entry | undefined>,
): Promise<{ values: ReadonlyMap<string, unknown>; context: BatchContext }> {
  const { timers, monitor, settings } = core.runtime;
  const context = new BatchContext(previous);
  const parent = request.kind === 'refresh' ? undefined : enclosingLoad();
  const load: RunningLoad = { owner: core, scope: request.scope, keys: previous, parent, running: true };
  monitor.counts.loads++;

  return new Promise((resolve, reject) => {
    const end = (): void => {
      cancelTimeout();
      core.refreshes.aborts.delete(close);
      leaveLoad(load);
    };
    const fail = (error: unknown): void => {
      if (!load.running) return;
      end();
      monitor.counts.loadErrors++;
      reject(error);
    };
    const succeed = (values: unknown): void => {
      if (!isMap(values)) {
        const message = `A batch loader must return a Map of key to value, not ${kindOf(values)}.`;
        fail(new TidemarkError('INVALID_ARGUMENT', message));
      } else if (load.running) {
        end();
        resolve({ values: values as ReadonlyMap<string, unknown>, context });
      }
    };
    const abort = (error: TidemarkError): void => {
      fail(error);
      context.abort(error);
    };
    const close = (): void => abort(closedError());
    const cancelTimeout = timers.after(settings.loadTimeout, () => {
      const message = `A loader took more than ${settings.loadTimeout} ms. Make it faster, or raise loadTimeout.`;
      abort(new TidemarkError('LOAD_TIMEOUT', message));
    });
    if (request.kind === 'refresh') core.refreshes.aborts.add(close);

    try {
      const loader = request.loader as BatchLoader<unknown>;
      Promise.resolve(enterLoad(load, () => loader([...previous.keys()], context))).then(succeed, fail);
    } catch (error) {
      fail(error);
    }
  });
}

/** Never rejects. For each flight: what its callers get, and what is stored. */
export async function load(core: Core, flights: readonly Flight[]): Promise<[Outcome[], Cargo[]]> {
  const { runtime } = core;
  const createdAt = runtime.clock.now();
  const outcomes: Outcome[] = [];
  const cargo: Cargo[] = [];
  try {
    const previous = new Map(flights.map((flight) => [flight.key, flight.previous]));
    const { values, context } = await callLoader(core, flights[0].request, previous);
    for (const flight of flights) {
      const controls = context.controls.get(flight.key);
      const value = controls?.unmodified ? undefined : values.get(flight.key);
      try {
        const entry = entryFor(core, flight, value, controls, createdAt);
        outcomes.push({ kind: 'loaded', entry, owner: flight, value });
        cargo.push(controls?.skipped ? 'nothing' : entry);
      } catch (error) {
        outcomes.push({ kind: 'failed', error, inLoader: false });
        cargo.push('previous');
      }
    }
    const compressing = runtime.values.compress(cargo.map((item) => (item as Entry).payload));
    if (compressing) await compressing;
    return [outcomes, cargo];
  } catch (error) {
    const outcome: Outcome = { kind: 'failed', error, inLoader: true };
    return [flights.map(() => outcome), flights.map(() => 'previous')];
  }
}

/** Without a `negativeTtl`, the entry for `undefined` has no life, and so is not stored. */
function entryFor(
  { runtime }: Core,
  { request, previous }: Flight,
  value: unknown,
  controls: Controls | undefined,
  createdAt: number,
): Entry {
  const renewed = controls?.unmodified ? previous : undefined;
  return makeEntry(runtime, request.policy, {
    payload: value === undefined ? renewed?.payload : runtime.values.encode(value),
    tags: request.tags,
    createdAt,
    ttl: controls?.ttl ?? renewed?.ttl,
    etag: controls?.newEtag ?? renewed?.etag,
    maxAt: renewed?.maxAt,
  });
}
