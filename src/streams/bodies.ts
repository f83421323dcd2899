import type { Readable } from 'node:stream';
import type { Storage } from '../contract/storage';
import { TidemarkError } from '../errors';
import type { Core } from '../protocol/core';
import type { Policy } from '../protocol/policy';
import { Crowds } from './crowds';
import { Relay } from './relay';
import { type BodyRef, Shelf } from './shelf';

/** Bodies in a hot tier and perhaps a cold one. They never change, so neither needs versions or leases. */
export class Bodies {
  readonly hot: Shelf;
  readonly crowds = new Crowds();
  readonly #cold: Shelf | undefined;
  readonly #core: Core;

  constructor(core: Core, hot: Storage, cold: Storage | undefined) {
    this.#core = core;
    this.hot = new Shelf(core.runtime, hot, 'hot');
    this.#cold = cold && new Shelf(core.runtime, cold, 'cold');
    core.attachments.push(this.hot, ...(this.#cold ? [this.#cold] : []));
  }

  /** A body from the cold tier is copied to the hot one as it is read. */
  async open(ref: BodyRef, ttl: number): Promise<Readable | undefined> {
    const hot = await this.hot.open(ref);
    const cold = hot ? undefined : await this.#cold?.open(ref);
    if (!cold) return hot;
    const relay = new Relay(this.#core, cold);
    void this.hot.store(ref.id, relay.feed(ref.size), ttl).then(() => relay.finish(() => this.hot.open(ref)));
    return relay.body;
  }

  /** Copies a body to the cold tier, on the cache's background pool. */
  archive(ref: BodyRef, ttl: number, policy: Policy): void {
    const cold = this.#cold;
    if (cold) this.#core.refreshes.submit(policy, () => this.#copy(ref, ttl, cold));
  }

  async #copy(ref: BodyRef, ttl: number, cold: Shelf): Promise<void> {
    const { timers, settings, monitor } = this.#core.runtime;
    const source = await this.hot.open(ref).catch((error: TidemarkError) => monitor.report(error));
    if (!source) return;
    let moved = true;
    async function* chunks(from: Readable): AsyncGenerator<Uint8Array> {
      for await (const chunk of from) {
        moved = true;
        yield chunk;
      }
    }
    const storing = cold.store(ref.id, chunks(source), ttl);
    let done = false;
    while (moved && !done) {
      moved = false;
      done = await timers.within(settings.loadTimeout, storing);
    }
    source.destroy();
    if (done || this.#core.runtime.closed) return;
    const message = `A copy to the cold tier made no progress for ${settings.loadTimeout} ms. Check that tier.`;
    monitor.report(new TidemarkError('TIER_TIMEOUT', message));
    cold.reset();
  }
}
