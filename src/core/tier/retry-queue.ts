import { keyRanges, type Scope, versionKey } from '../../format/keys';
import type { StoredRecord } from '../../format/record';
import { withWideNamespace } from '../../format/tables';
import type { Runtime } from '../runtime/runtime';
import type { TierConfig } from './chain';

/** Something to delete. Bus messages hold it as JSON, so the names of its fields are fixed. */
export interface Target {
  /** A version key or a slot. If `range` is set, it is the prefix of many. */
  key: string;
  range?: boolean;
  /** Under key-based versioning, the keys of the versions that complete the slot's storage key. */
  within?: readonly string[];
}

export function targetOf(runtime: Runtime, scope: Scope, slot: string): Target {
  return runtime.keysHoldVersions(scope) ? { key: slot, within: scope.versionKeys } : { key: slot };
}

/** What invalidating these namespaces deletes. */
export function namespaceTargets(prefix: string, names: readonly string[]): Target[] {
  return names.flatMap(withWideNamespace).map((name) => ({ key: versionKey(prefix, name) }));
}

/** A delete reaches the bus after the nearest tier, whose depth is 0. */
export const BUS_DEPTH = -1;

/** A delete that has yet to reach the tier at `depth`, every nearer tier, and the bus. */
export interface PendingDelete {
  target: Target;
  depth: number;
  /** The key's server in that tier, if the tier has several. */
  server: string | undefined;
  /** Set if it replaces deletes for which the queue had no room. It then concerns only these servers' keys. */
  overflowed?: ServersByDepth;
}

/** `undefined` among the servers stands for all servers of that tier. */
type ServersByDepth = Map<number, Set<string | undefined>>;

const MAX_PER_SERVER = 10_000;
/** After an overflow, another process's entry counts as older even if its clock is this far ahead. */
const SKEW_ALLOWANCE = 20 * 60_000;

/** The deletes that did not land, and what this process therefore must not serve. Each server has its own room. */
export class RetryQueue {
  /** The number of pending deletes. */
  size = 0;
  readonly #runtime: Runtime;
  readonly #tiers: readonly TierConfig[];
  readonly #keys = new Map<string, PendingDelete>();
  readonly #ranges = new Map<string, PendingDelete>();
  readonly #countByServer = new Map<string | undefined, number>();
  /** The last overflow that concerned a tier which cannot list its keys, and the deepest such tier. */
  #lost: { at: number; depth: number; servers: ServersByDepth } | undefined;

  constructor(runtime: Runtime, tiers: readonly TierConfig[]) {
    this.#tiers = tiers;
    this.#runtime = runtime;
  }

  /** True if no entry is in doubt because of a delete that failed. */
  get isClear(): boolean {
    return this.size === 0 && !this.#lost;
  }

  list(): PendingDelete[] {
    return [...this.#keys.values(), ...this.#ranges.values()];
  }

  find(target: Target): PendingDelete | undefined {
    return this.#mapOf(target).get(target.key);
  }

  /** Returns false if there was no room for some targets. A delete of everything is then queued in their place. */
  add(targets: readonly Target[], depth: number): boolean {
    const fullServers = new Set<string | undefined>();
    for (const target of targets) {
      const server = this.#serverOf(depth, target);
      if ((this.#countByServer.get(server) ?? 0) < MAX_PER_SERVER || this.find(target))
        this.#put(target, depth);
      else fullServers.add(server);
    }
    if (fullServers.size === 0) return true;

    const withFullServers = (servers: ServersByDepth = new Map()): ServersByDepth =>
      servers.set(depth, new Set([...(servers.get(depth) ?? []), ...fullServers]));
    for (const key of keyRanges(this.#runtime.settings.prefix)) {
      const earlier = this.#ranges.get(key);
      // A pending `clear()` already concerns every server.
      this.#put(
        { key, range: true },
        depth,
        earlier && !earlier.overflowed ? undefined : withFullServers(earlier?.overflowed),
      );
    }
    const unlistable = this.#tiers.findLastIndex(({ storage }, at) => at <= depth && !storage.list);
    if (unlistable >= 0) {
      const { depth: deepest = 0, servers } = this.#lost ?? {};
      this.#lost = {
        at: this.#runtime.clock.now(),
        depth: Math.max(unlistable, deepest),
        servers: withFullServers(servers),
      };
    }
    return false;
  }

  /** Removes a delete that has landed everywhere. If it was queued again in the meantime, it stays. */
  complete(pending: PendingDelete): void {
    if (this.find(pending.target) === pending) this.#remove(pending);
  }

  /** Notes that a retry got as far as the tier at `depth`, and failed there. */
  advance(pending: PendingDelete, depth: number): void {
    if (this.find(pending.target) !== pending || depth === pending.depth) return;
    this.#remove(pending);
    this.#put(pending.target, depth, pending.overflowed);
  }

  /** True if the tier at `depth` may still hold what was deleted under `key`. */
  hasPendingDelete(depth: number, key: string): boolean {
    if ((this.#keys.get(key)?.depth ?? BUS_DEPTH) >= depth) return true;
    for (const { depth: deepest, target, overflowed } of this.#ranges.values())
      if (deepest >= depth && key.startsWith(target.key) && (!overflowed || this.#isOn(overflowed, key)))
        return true;
    return false;
  }

  /** True if a delete that was lost in an overflow may concern this record. A tier that cannot list is never emptied. */
  mayHaveLostDeleteOf(
    depth: number,
    record: Pick<StoredRecord, 'writer' | 'createdAt' | 'tags'>,
    scope: Scope,
    slot: string,
  ): boolean {
    const lost = this.#lost;
    if (!lost || lost.depth < depth) return false;
    const allowance = record.writer === this.#runtime.writer ? 0 : SKEW_ALLOWANCE;
    if (record.createdAt > lost.at + allowance) return false;
    return [slot, ...scope.versionKeysWith(record.tags)].some((key) => this.#isOn(lost.servers, key));
  }

  #isOn(serversByDepth: ServersByDepth, key: string): boolean {
    for (const [depth, servers] of serversByDepth) {
      if (servers.has(undefined) || servers.has(this.#serverOf(depth, { key }))) return true;
      // A server that has left, as in a failover, may have handed its keys to any other.
      const names = this.#tiers[depth].storage.keyServers?.names() ?? [];
      for (const server of servers) if (!names.includes(server as string)) return true;
    }
    return false;
  }

  #serverOf(depth: number, { key, range, within }: Target): string | undefined {
    return range || within ? undefined : this.#tiers[depth]?.storage.keyServers?.of(key);
  }

  #put(target: Target, failedAt: number, overflowed?: ServersByDepth): void {
    const earlier = this.find(target);
    if (earlier) this.#remove(earlier);
    const depth = Math.max(failedAt, earlier?.depth ?? BUS_DEPTH);
    const server = this.#serverOf(depth, target);
    this.#mapOf(target).set(target.key, { target, depth, server, overflowed });
    this.#countByServer.set(server, (this.#countByServer.get(server) ?? 0) + 1);
    this.size++;
  }

  #remove({ target, server }: PendingDelete): void {
    this.#mapOf(target).delete(target.key);
    const left = (this.#countByServer.get(server) as number) - 1;
    if (left > 0) this.#countByServer.set(server, left);
    else this.#countByServer.delete(server);
    this.size--;
  }

  #mapOf(target: Target): Map<string, PendingDelete> {
    return target.range ? this.#ranges : this.#keys;
  }
}
