import { randomBytes } from 'node:crypto';
import { versionKey } from '../../format/keys';
import { identifyingBytes } from '../../format/record';
import { newVersion, VERSION_BYTES } from '../../format/version';
import type { Tier } from './tier';

const ATTEMPTS = 20;

/**
 * Flags shared between processes, stored under version keys. They are read from the
 * tier that a delete reaches first. Every method rejects if that fails.
 */
export class SharedFlags {
  readonly #tier: Tier;

  constructor(tiers: readonly Tier[]) {
    this.#tier = tiers[tiers.length - 1];
  }

  /** The value of each flag that is set. */
  async read(names: readonly string[]): Promise<(string | undefined)[]> {
    const versions = await this.#tier.client.urgentReads.add(names.map((name) => this.#keyOf(name)));
    return versions.map((version) => version && textOf(version));
  }

  /** The namespace's version, which is minted if there is none. */
  async take(name: string): Promise<string> {
    const [version] = await this.#tier.versions.take([this.#keyOf(name)], undefined, 0);
    return textOf(version);
  }

  /** Sets a flag that ends by itself. No entry may be in the namespace of that name. */
  async put(name: string, ttl: number): Promise<void> {
    const value = newVersion(this.#tier.runtime.clock.now(), ttl);
    await this.#tier.client.sets.add([{ key: this.#keyOf(name), value, ttl }]);
  }

  /**
   * Adds or removes a member of a flag that is set for as long as it has any. Resolves with the number of members.
   * The flag ends by itself `ttl` after its last change, which covers a member that died.
   */
  async setMember(name: string, member: string, isPresent: boolean, ttl: number): Promise<number> {
    const { client } = this.#tier;
    const key = this.#keyOf(name);
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const [stored] = await client.urgentReads.add([key]);
      const listed = stored ? Buffer.from(stored).toString('latin1', VERSION_BYTES).split(',') : [];
      const members = [...listed.filter((other) => other !== member), ...(isPresent ? [member] : [])];
      // A swap compares only the first bytes, so they differ each time.
      const value =
        members.length > 0
          ? Buffer.concat([randomBytes(VERSION_BYTES), Buffer.from(members.join(','), 'latin1')])
          : undefined;
      const [isSwapped] = await client.swaps.add([
        { key, expected: stored && identifyingBytes(stored), value, ttl },
      ]);
      if (isSwapped) return members.length;
    }
    throw client.failure(`could not update the flag ${name}, which other processes keep changing.`);
  }

  #keyOf(name: string): string {
    return versionKey(this.#tier.runtime.settings.prefix, name);
  }
}

function textOf(version: Uint8Array): string {
  return Buffer.from(version).toString('hex');
}
