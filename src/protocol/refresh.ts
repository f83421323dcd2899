import type { Core } from './core';
import type { Request } from './flight';
import { loadFailed } from './read';
import { Trip } from './trip';

/** The bounded pool on which expired entries are reloaded in the background. */
export class Refreshes {
  readonly #core: Core;
  readonly #slots = new Set<string>();
  #running = 0;

  constructor(core: Core) {
    this.#core = core;
  }

  start(cause: Request, stale: readonly string[]): void {
    const core = this.#core;
    const { monitor, settings, closed } = core.runtime;
    const keys = [...new Set(stale)].filter((key) => !this.#slots.has(cause.scope.slot(key)));
    if (keys.length === 0 || closed) return;
    if (this.#running >= settings.maxRefreshes) {
      monitor.counts.droppedRefreshes++;
      return;
    }
    monitor.counts.refreshes++;
    const done = core.pending.track(this.#run({ ...cause, kind: 'refresh', nested: false }, keys));
    const { waitUntil } = cause.policy;
    if (waitUntil) monitor.shield('waitUntil', () => waitUntil(done));
  }

  async #run(request: Request, keys: readonly string[]): Promise<void> {
    const core = this.#core;
    const flights = keys.map((key) => core.flights.start(request, key, request.scope.slot(key)));
    this.#running++;
    for (const { slot } of flights) this.#slots.add(slot);
    void new Trip(core, request).fly(flights);
    const outcomes = await Promise.all(flights.map((flight) => flight.outcome));
    for (const { slot } of flights) this.#slots.delete(slot);
    this.#running--;
    const failure = outcomes.find((outcome) => outcome.kind === 'failed');
    if (failure) core.runtime.monitor.report(loadFailed(failure.error));
  }
}
