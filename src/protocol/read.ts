// The read path. Every call makes a read of its own, which is what lets it share work safely afterwards.
import { Inflating, Unreadable } from '../codec/values';
import { messageOf, TidemarkError } from '../errors';
import type { Scope } from '../format/keys';
import { type Entry, NO_TAGS, type StoredEntry } from '../format/record';
import type { Tier } from '../tier/tier';
import type { Core } from './core';
import type { Flight, Outcome, Request, Stamp } from './flight';
import { seemsAlive } from './lease';
import { look, open, type Sight } from './look';
import { refuseOwnKey } from './nesting';
import { acceptedBy, Trip } from './trip';

/** Told of each key that `get` missed, with each tier's versions at the time. */
export type OnMiss = (key: string, stamps: readonly (Stamp | undefined)[]) => void;

/** The values of `keys`, in order. Each caller gets copies of its own. */
export async function read(
  core: Core,
  request: Request,
  keys: readonly string[],
  onMiss?: OnMiss,
  mayJoin: boolean = true,
): Promise<unknown[]> {
  const { scope, kind } = request;
  const began = core.runtime.moment();
  const nearest = core.tiers[0];
  const slots = keys.map((key) => scope.slot(key));
  const sights = await look(nearest, scope, request.tags, slots);
  const inflating = open(nearest, sights, acceptedBy(request));
  if (inflating) await inflating;

  const reading = new Reading(core, request, keys, onMiss);
  const misses: number[] = [];
  for (let i = 0; i < keys.length; i++) {
    const { hit, entry, value, lease } = sights[i];
    if (hit) reading.hit(i, nearest, entry as Entry, value, seemsAlive(core, lease, 0));
    else misses.push(i);
  }
  if (misses.length > 0) {
    if (request.nested) for (const i of misses) refuseOwnKey(core, scope, keys[i]);
    const own = new Map<string, Flight>();
    const ownSights: Sight[] = [];
    const flights = misses.map((i) => {
      const { slot, lease } = sights[i];
      const joinsLease = lease && lease.purpose !== 'promote' && kind === 'load' && !request.nested;
      const shared =
        own.get(slot) ??
        (joinsLease ? core.flights.holding(lease, 0) : undefined) ??
        (mayJoin ? core.flights.startedAfter(began, request, slot) : undefined);
      if (shared) return shared;
      const flight = core.flights.start(request, keys[i], slot);
      own.set(slot, flight);
      ownSights.push(sights[i]);
      return flight;
    });
    const started = [...own.values()];
    if (started.length > 0) void new Trip(core, started).fly(started, ownSights);
    await reading.collect(misses, flights, new Set(started));
  }
  if (reading.stale) core.refreshes.start(request, reading.stale);
  return reading.values;
}

/** Gathers one call's values from hits and from the outcomes of flights. */
export class Reading {
  readonly values: unknown[];
  /** The keys that were served stale and that nobody is refreshing. */
  stale: string[] | undefined;
  readonly #core: Core;
  readonly #request: Request;
  readonly #keys: readonly string[];
  readonly #onMiss: OnMiss | undefined;

  constructor(core: Core, request: Request, keys: readonly string[], onMiss?: OnMiss) {
    this.#core = core;
    this.#request = request;
    this.#keys = keys;
    this.#onMiss = onMiss;
    this.values = keys.map(() => undefined);
  }

  hit(index: number, tier: Tier, entry: Entry, value: unknown, refreshing: boolean): void {
    const { monitor, clock } = this.#core.runtime;
    const { policy, kind } = this.#request;
    this.values[index] = value;
    tier.hits++;
    monitor.counts.hits++;
    if (!entry.payload) monitor.counts.negativeHits++;
    const servesStale = kind === 'load' && (policy.staleWhileRevalidate > 0 || policy.staleIfError > 0);
    if (!servesStale || clock.now() < entry.expiresAt) return;
    monitor.counts.staleHits++;
    if (refreshing) return;
    this.stale ??= [];
    this.stale.push(this.#keys[index]);
  }

  /** `flights[i]` answers the key at `indexes[i]`. This call started those in `own`. */
  async collect(indexes: readonly number[], flights: readonly Flight[], own: Set<Flight>): Promise<void> {
    const { values, monitor } = this.#core.runtime;
    const retries = new Map<string, { tags: readonly string[]; indexes: number[] }>();
    const failures = new Map<number, Outcome & { kind: 'failed' }>();
    const retry = (index: number, tags: readonly string[] = this.#request.tags): void => {
      const id = JSON.stringify(tags);
      const group = retries.get(id) ?? { tags, indexes: [] };
      group.indexes.push(index);
      retries.set(id, group);
    };

    for (const [i, index] of indexes.entries()) {
      const outcome = await flights[i].outcome;
      if (outcome.kind === 'retry') {
        retry(index, outcome.tags && [...new Set([...outcome.tags, ...this.#request.tags])].sort());
      } else if (outcome.kind === 'failed') {
        failures.set(index, outcome);
      } else if (outcome.kind === 'miss') {
        monitor.counts.misses++;
        this.#onMiss?.(this.#keys[index], outcome.stamps);
      } else {
        const owned = outcome.owner === flights[i] && own.delete(outcome.owner);
        let value =
          owned && outcome.value !== undefined ? outcome.value : values.decode(outcome.entry.payload);
        if (value instanceof Inflating) [value] = await value.done;
        if (value instanceof Unreadable) {
          retry(index);
        } else if (outcome.kind === 'loaded') {
          monitor.counts.misses++;
          this.values[index] = value;
        } else if (
          owned ||
          acceptedBy(this.#request)(outcome.entry as StoredEntry, this.#core.runtime.clock.now())
        ) {
          this.hit(index, outcome.tier, outcome.entry, value, outcome.refreshing);
        } else {
          retry(index);
        }
      }
    }

    if (failures.size > 0) await this.#fallBack(failures);
    if (retries.size === 0) return;
    await Promise.all(
      [...retries.values()].map(async (group) => {
        const keys = group.indexes.map((index) => this.#keys[index]);
        const kind = this.#request.kind === 'bypass' ? 'load' : this.#request.kind;
        const found = await read(
          this.#core,
          { ...this.#request, kind, tags: group.tags },
          keys,
          this.#onMiss,
          false,
        );
        for (const [i, index] of group.indexes.entries()) this.values[index] = found[i];
      }),
    );
  }

  /** `staleIfError` reads afresh, so that an entry invalidated during the failed load is not served. */
  async #fallBack(failures: Map<number, Outcome & { kind: 'failed' }>): Promise<void> {
    const { monitor } = this.#core.runtime;
    const { scope, tags, policy, kind } = this.#request;
    const failed = [...failures];
    const tolerated =
      kind === 'load' && policy.staleIfError > 0 && failed.every(([, { inLoader }]) => inLoader);
    const keys = failed.map(([index]) => this.#keys[index]);
    const accepts = (entry: StoredEntry, now: number): boolean => now < entry.expiresAt + policy.staleIfError;
    const found = tolerated ? await peek(this.#core, scope, keys, accepts, tags) : [];
    const fatal = failed.find((_, i) => !found[i]);
    if (fatal) {
      monitor.counts.misses += failed.length;
      throw fatal[1].error;
    }
    for (const [i, [index]] of failed.entries()) {
      const { tier, entry, value } = found[i] as Found;
      this.hit(index, tier, entry, value, true);
    }
    monitor.report(loadFailed(failed[0][1].error));
  }
}

export function loadFailed(cause: unknown): TidemarkError {
  return new TidemarkError(
    'LOAD_FAILED',
    `A loader failed, so an expired entry stays in use: ${messageOf(cause)}`,
    {
      cause,
    },
  );
}

export interface Found {
  tier: Tier;
  entry: StoredEntry;
  value: unknown;
}

/** The nearest acceptable entry of each key. Changes nothing in any tier. */
export async function peek(
  { tiers, runtime }: Core,
  scope: Scope,
  keys: readonly string[],
  accepts: (entry: StoredEntry, now: number) => boolean,
  tags: readonly string[] = NO_TAGS,
): Promise<(Found | undefined)[]> {
  const found: (Found | undefined)[] = keys.map(() => undefined);
  for (const tier of tiers) {
    const indexes = [...keys.keys()].filter((i) => !found[i]);
    if (indexes.length === 0) break;
    const slots = indexes.map((i) => scope.slot(keys[i]));
    const sights = await look(tier, scope, tags, slots);
    await open(tier, sights, accepts);
    for (const [at, { hit, entry, value, error }] of sights.entries()) {
      if (error && !runtime.settings.failOpen) throw error;
      if (error) runtime.monitor.report(error);
      if (hit) found[indexes[at]] = { tier, entry: entry as StoredEntry, value };
    }
  }
  return found;
}
