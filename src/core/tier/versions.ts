// Rule 1: a version key holds a namespace's version. A reader that finds none mints a new one, before its load starts.

import { wrapping } from '../../contract/hints';
import { identifyingBytes } from '../../format/record';
import { isVersion, newVersion, type Stamp, type Versions } from '../../format/version';
import { BoundedMap } from '../../util/bounded-map';
import { hasBytesAt } from '../../util/bytes';
import type { Runtime } from '../runtime/runtime';
import type { StorageClient } from '../server/storage-client';
import type { TierConfig } from './chain';
import { VersionExpiry } from './version-expiry';

const ATTEMPTS = 8;
const MAX_LAST_SEEN = 10_000;

/** Versions as a read showed them, and the moment before it was sent. */
export interface Seen {
  versions: Versions;
  moment: number;
}

interface Mint {
  version: Uint8Array;
  sentMoment: number;
  won: Promise<boolean>;
}

/** One tier's version keys. */
export class VersionKeys {
  readonly expiry: VersionExpiry;
  readonly #runtime: Runtime;
  readonly #client: StorageClient;
  /** By key, copies of the versions that writes and misses met lately. */
  readonly #lastSeen: BoundedMap<string, Uint8Array> | undefined;
  readonly #minting = new Map<string, Mint>();

  constructor(runtime: Runtime, client: StorageClient, config: TierConfig) {
    this.#runtime = runtime;
    this.#client = client;
    this.#lastSeen = wrapping.has(config.storage) ? new BoundedMap(MAX_LAST_SEEN) : undefined;
    this.expiry = new VersionExpiry(runtime, client, config);
  }

  /**
   * A stamp for an entry that is to live for `life`: the versions that were seen, and new ones where there were
   * none. If there is a `confirmed`, nothing may be loaded under the stamp unless that resolves to true.
   */
  propose(keys: readonly string[], seen: Seen, life: number): { stamp: Stamp; confirmed?: Promise<boolean> } {
    const { versions, moment } = seen;
    if (versions.every(isVersion)) return { stamp: versions, confirmed: this.#use(keys, versions, life) };
    const mints = versions.map((found, i) =>
      isVersion(found) ? undefined : this.#mint(keys[i], found, moment, life),
    );
    const stamp = mints.map((mint, i) => mint?.version ?? (versions[i] as Uint8Array));
    const minted = Promise.all(mints.map((mint) => mint?.won ?? true));
    return {
      stamp,
      confirmed: minted.then((won) => won.every(Boolean) && (this.#use(keys, stamp, life) ?? true)),
    };
  }

  /** A confirmed stamp. It reads the versions unless they were `seen`, and again if another process minted first. */
  async take(keys: readonly string[], seen: Seen | undefined, life: number): Promise<Stamp> {
    for (let attempt = 0, read = seen; attempt < ATTEMPTS; attempt++, read = undefined) {
      read ??= { moment: this.#runtime.moment(), versions: await this.#client.reads.add(keys) };
      const { stamp, confirmed } = this.propose(keys, read, life);
      if (!confirmed || (await confirmed)) return stamp;
    }
    throw this.#client.failure('keeps losing version keys. Give it more memory.');
  }

  /** A guess at the current versions, for a storage that can use one. */
  lastSeen(keys: readonly string[]): Stamp | undefined {
    const versions = keys.map((key) => this.#lastSeen?.get(key));
    return versions.every(isVersion) ? versions : undefined;
  }

  /** Remembers the stamp, and extends its versions. That comes before the load, so that none expires during it. */
  #use(keys: readonly string[], stamp: Stamp, life: number): Promise<boolean> | undefined {
    const lastSeen = this.#lastSeen;
    for (let i = 0; lastSeen && i < keys.length; i++) {
      const known = lastSeen.get(keys[i]);
      if (!known || !hasBytesAt(known, stamp[i], 0)) lastSeen.set(keys[i], new Uint8Array(stamp[i]));
    }
    return this.expiry.extend(keys, stamp, life);
  }

  #mint(key: string, unreadable: Uint8Array | undefined, readMoment: number, life: number): Mint {
    // Rule 7: a mint that was sent before the read may have landed and been invalidated, with its reply still on its way.
    const running = this.#minting.get(key);
    if (running && running.sentMoment > readMoment) return running;
    if (unreadable) this.#client.reportUnreadable('its version key does not hold a version');
    const ttl = this.expiry.ttlFor(life);
    const version = newVersion(this.#runtime.clock.now(), ttl);
    const won = this.#client.mints
      .add([{ key, expected: unreadable && identifyingBytes(unreadable), value: version, ttl }])
      .then(([stored]) => stored)
      .finally(() => this.#minting.get(key) === mint && this.#minting.delete(key));
    const mint: Mint = { version, sentMoment: this.#runtime.moment(), won };
    this.#minting.set(key, mint);
    return mint;
  }
}
