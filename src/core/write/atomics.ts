// `setIfAbsent`, the counters, `touch` and `expire`.
import { kindOf, TidemarkError } from '../../errors';
import type { Entry } from '../../format/record';
import type { Request } from '../read/request';
import type { Runtime } from '../runtime/runtime';
import { makeEntry } from '../slot/entry';
import type { Tier } from '../tier/tier';
import type { Change, Updates } from './update';

export class AtomicWrites {
  readonly #runtime: Runtime;
  readonly #tiers: readonly Tier[];
  readonly #updates: Updates;

  constructor(runtime: Runtime, tiers: readonly Tier[], updates: Updates) {
    this.#runtime = runtime;
    this.#tiers = tiers;
    this.#updates = updates;
  }

  async setIfAbsent(request: Request, key: string, value: unknown): Promise<boolean> {
    const tier = this.#decidingTier('setIfAbsent');
    const payload = this.#runtime.values.encode(value);
    await this.#runtime.values.compress([payload]);
    return this.#updates.run(tier, request, key, (entry) =>
      entry ? undefined : this.#newEntry(request, payload),
    );
  }

  async increment(request: Request, key: string, by: number): Promise<number> {
    let sum = 0;
    await this.#updates.run(this.#decidingTier('A counter'), request, key, (entry, value) => {
      const count = entry ? value : 0;
      if (!Number.isSafeInteger(count))
        throw new TidemarkError(
          'NOT_A_COUNTER',
          `A counter must be a whole number, but the key holds another value (${kindOf(count)}). Use another key.`,
        );
      sum = (count as number) + by;
      if (!Number.isSafeInteger(sum))
        throw new TidemarkError(
          'NOT_A_COUNTER',
          'The counter would pass 2^53 - 1 and lose precision. Reset it.',
        );
      const payload = this.#runtime.values.encode(sum);
      return entry ? this.#rewritten(entry, { payload, etag: undefined }) : this.#newEntry(request, payload);
    });
    return sum;
  }

  /** Restarts a live entry's life, with `ttl` or else its own, in the deepest tier that has it. */
  async renew(request: Request, key: string, ttl: number | undefined): Promise<boolean> {
    const change: Change = (entry) => {
      if (!entry) return undefined;
      const life = ttl ?? entry.ttl;
      const end = this.#runtime.clock.now() + life;
      const grace = entry.staleUntil > entry.expiresAt ? entry.staleUntil - entry.expiresAt : 0;
      const [expiresAt, staleUntil] = [Math.min(end, entry.maxAt), Math.min(end + grace, entry.maxAt)];
      return this.#rewritten(entry, { ttl: life, expiresAt, staleUntil });
    };
    for (const tier of this.#tiers.toReversed())
      if (await this.#updates.run(tier, request, key, change)) return true;
    return false;
  }

  /** The deepest shared tier, which all processes see. */
  #decidingTier(method: string): Tier {
    const tiers = this.#tiers;
    const tier = tiers.findLast(({ storage }) => !storage.local) ?? tiers[tiers.length - 1];
    if (tier.storage.swapMany) return tier;
    throw new TidemarkError(
      'UNSUPPORTED',
      `${method} needs compare-and-set, which "${tier.name}" lacks. Make Redis, memcached or PostgreSQL the deepest tier.`,
      { tiers: [tier.name] },
    );
  }

  #newEntry({ policy, tags }: Request, payload: Entry['payload']): Entry {
    return makeEntry(this.#runtime, policy, { payload, tags, createdAt: this.#runtime.clock.now() });
  }

  #rewritten(entry: Entry, changes: Partial<Entry>): Entry {
    return { ...entry, ...changes, writer: this.#runtime.writer, serial: this.#runtime.moment() };
  }
}
