import { messageOf, TidemarkError } from '../../errors';
import type { Tier } from '../tier/tier';
import type { Result } from './lookup';
import { type Request, revised } from './request';

type Tags = readonly string[];
/** Takes keys through the read path, each with the tags that its loader is expected to name. */
type LookUp = (request: Request, keys: readonly string[], expectedTags: readonly Tags[]) => Promise<Result[]>;

/** Reloads in the background the expired entries that were served. */
export class Refreshes {
  readonly #tiers: readonly Tier[];
  readonly #lookUp: LookUp;
  readonly #runningSlots = new Set<string>();

  constructor(tiers: readonly Tier[], lookUp: LookUp) {
    this.#tiers = tiers;
    this.#lookUp = lookUp;
  }

  start(cause: Request, expiredKeys: readonly string[]): void {
    const { background, monitor } = this.#tiers[0].runtime;
    const keys = [...new Set(expiredKeys)].filter((key) => !this.#runningSlots.has(cause.scope.slot(key)));
    const request = revised(this.#tiers, { ...cause, outer: undefined, retry: undefined }, 'refresh');
    if (keys.length > 0 && background.submit(() => this.#run(request, keys), cause.policy.waitUntil))
      monitor.counts.refreshes++;
  }

  async #run(request: Request, keys: readonly string[], expectedTags: readonly Tags[] = []): Promise<void> {
    const slots = keys.map((key) => request.scope.slot(key));
    for (const slot of slots) this.#runningSlots.add(slot);
    const results = await this.#lookUp(request, keys, expectedTags);
    for (const slot of slots) this.#runningSlots.delete(slot);
    const failure = results.find(({ outcome }) => outcome.kind === 'failed')?.outcome;
    if (failure?.kind === 'failed') this.#tiers[0].runtime.monitor.report(loadFailed(failure.error));
    if (request.retry) return;

    // A load that named new tags stored nothing. A second load can take those tags' versions first.
    const again: Request = { ...request, retry: 'again' };
    const newTags = new Map<string, Tags>();
    for (const { key, outcome } of results)
      if (outcome.kind === 'loaded' && outcome.entry && outcome.content === 'restore')
        newTags.set(key, outcome.entry.tags);
    if (newTags.size > 0) await this.#run(again, [...newTags.keys()], [...newTags.values()]);
    // An entry with more tags than the call named is refreshed under those tags.
    const restarts = results.map(
      ({ key, outcome }) =>
        outcome.kind === 'retry' &&
        outcome.tags &&
        this.#run(revised(this.#tiers, again, 'refresh', outcome.tags), [key]),
    );
    await Promise.all(restarts);
  }
}

export function loadFailed(cause: unknown): TidemarkError {
  const message = `A loader failed, so an expired entry stays in use: ${messageOf(cause)}`;
  return new TidemarkError('LOAD_FAILED', message, { cause });
}
