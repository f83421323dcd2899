import { type Inspection, inspect } from '../core/inspect/inspect';
import type { BatchLoader, Loader } from '../core/loader/context';
import { dependenciesOf, isInsideInheritingLoader, propagateTags } from '../core/loader/inheritance';
import { runningLoads } from '../core/loader/nesting';
import { findEntries, listKeys, requireListing } from '../core/read/find';
import { allValues, firstValue } from '../core/read/get-or-load';
import type { Memo, MemoryHits } from '../core/read/memory-hit';
import type { Request } from '../core/read/request';
import type { Mode } from '../core/runtime/bypass';
import { isLive } from '../core/slot/entry';
import { queryFor } from '../core/slot/view';
import { namespaceTargets, targetOf } from '../core/tier/retry-queue';
import { ManualLoads } from '../core/write/manual-loads';
import { TidemarkError } from '../errors';
import type { Scope } from '../format/keys';
import { NO_TAGS } from '../format/record';
import { type Duration, parseDuration } from '../input/duration';
import { checkKey, flatten, keyList, type Names } from '../input/names';
import { checkArray, checkFunction, checkOptions, oneOf, optionalText } from '../input/options';
import { readThrough, requestFor } from './calls';
import { type LoadOptions, OVERWRITE_OPTIONS, type OverwriteOptions, type SetOptions } from './options';
import type { HandleParts } from './parts';
import { narrow } from './scopes';
import type { Namespace, SetItem, WrapOptions, Wrapped } from './types';
import { type WrapHost, wrap } from './wrap';

/** Checks each call's input, applies the bypass, and hands over to the protocol. */
export class Handle implements Namespace {
  readonly #parts: HandleParts;
  readonly #scope: Scope;
  #manualLoads: ManualLoads | undefined;

  constructor(parts: HandleParts, scope: Scope) {
    this.#parts = parts;
    this.#scope = scope;
  }

  namespace(...names: Names): Namespace {
    return new Handle(this.#parts, narrow(this.#scope, names));
  }

  // The four read methods are not `async`, because that would allocate extra promises on every hit.

  get<T>(key: string): Promise<T | undefined> {
    try {
      checkKey(key);
      const memory = this.#memoryFastPath();
      const memo = memory?.find(this.#scope, key, NO_TAGS);
      return (
        memo ? Promise.resolve(memory?.take(memo, this.#scope, key)) : this.#get([key], firstValue)
      ) as Promise<T | undefined>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  getMany<T>(keys: readonly string[]): Promise<(T | undefined)[]> {
    try {
      const list = keyList(keys);
      return (this.#allInMemory(list, NO_TAGS) ?? this.#get(list, allValues)) as Promise<(T | undefined)[]>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  getOrLoad<T>(key: string, loader: Loader<T>, options?: LoadOptions): Promise<T> {
    try {
      checkKey(key);
      checkFunction(loader, 'The loader');
      const request =
        options === undefined
          ? undefined
          : requestFor(this.#parts, this.#scope, 'load', options, { one: loader });
      const memory = this.#memoryFastPath();
      const memo = memory?.find(this.#scope, key, request?.tags ?? NO_TAGS);
      if (memo) return Promise.resolve(memory?.take(memo, this.#scope, key) as T);
      return readThrough(
        this.#parts,
        request ?? requestFor(this.#parts, this.#scope, 'load', undefined, { one: loader }),
        [key],
        firstValue,
        options?.signal,
      ) as Promise<T>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  getOrLoadMany<T>(
    keys: readonly string[],
    loader: BatchLoader<T>,
    options?: LoadOptions,
  ): Promise<(T | undefined)[]> {
    try {
      checkFunction(loader, 'The loader');
      const list = keyList(keys);
      const request = requestFor(this.#parts, this.#scope, 'load', options, { many: loader });
      const values =
        this.#allInMemory(list, request.tags) ??
        readThrough(this.#parts, request, list, allValues, options?.signal);
      return values as Promise<(T | undefined)[]>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  set<T>(key: string, value: T, options?: OverwriteOptions): Promise<void> {
    return this.setMany([{ key, value }], options);
  }

  async setMany<T>(items: readonly SetItem<T>[], options?: OverwriteOptions): Promise<void> {
    await this.#set(items, options);
  }

  /** `setMany`, which resolves with the keys that it did not store. It is static to keep it off the handles. */
  static store(handle: Namespace, items: readonly SetItem[], options?: OverwriteOptions): Promise<string[]> {
    return (handle as Handle).#set(items, options);
  }

  /** Makes the handle's `get` and `set` fence only each other, and no other handle's. Call it before either. */
  static keepMissesApart(handle: Namespace): Namespace {
    const own = handle as Handle;
    own.#manualLoads = new ManualLoads({ ...own.#parts, sharedMisses: undefined }, own.#scope);
    return handle;
  }

  async #set<T>(items: readonly SetItem<T>[], options: OverwriteOptions | undefined): Promise<string[]> {
    checkArray(items, 'The items of setMany');
    const request = requestFor(this.#parts, this.#scope, 'set', options, undefined, OVERWRITE_OPTIONS);
    const force = oneOf(options?.force ?? false, [true, false], 'force');
    const byKey = new Map<string, { value: T; ttl: number | undefined }>();
    for (const item of items) {
      checkOptions(item, ['key', 'value', 'ttl'], 'an item of setMany');
      checkKey(item.key);
      byKey.set(item.key, {
        value: item.value,
        ttl: item.ttl === undefined ? undefined : parseDuration(item.ttl, 'ttl'),
      });
    }
    const mode = this.#mode();
    if (mode !== 'transaction' && mode !== 'all' && byKey.size > 0)
      return this.#parts.runtime.background.track(this.#getManualLoads().set(request, byKey, force));
    const keys = [...byKey.keys()];
    if (!force) this.#getManualLoads().skipSet(keys);
    if (mode === 'transaction') await this.#deleteKeys(keys);
    return keys;
  }

  async delete(...keys: Names): Promise<void> {
    await this.#deleteKeys(keyList(flatten(keys)));
  }

  async invalidate(...unexpected: never[]): Promise<void> {
    rejectNameArguments(
      unexpected,
      "A namespace's invalidate()",
      'delete() for keys, or cache.invalidate() for other namespaces',
    );
    const { namespaces: names, prefix } = this.#scope;
    await this.#parts.transactions.delete({ targets: namespaceTargets(prefix, names), names });
  }

  async has(key: string): Promise<boolean> {
    return (await this.ttl(key)) !== undefined;
  }

  async ttl(key: string): Promise<number | undefined> {
    checkKey(key);
    const query = queryFor(this.#scope, isLive);
    const isBypassed = this.#mode() !== undefined;
    if (isBypassed) propagateTags(runningLoads.current(), this.#parts.runtime, dependenciesOf(query, [key]));
    const [found] = isBypassed ? [] : await findEntries(this.#parts.tiers, query, [key]);
    return found && Math.max(1, Math.ceil(found.entry.expiresAt - this.#parts.runtime.clock.now()));
  }

  async expire(key: string, ttl: Duration): Promise<boolean> {
    const ms = parseDuration(ttl, 'ttl');
    // The caller may be shortening the TTL. A transaction cannot store that change, so it deletes the entry instead.
    if (this.#mode() === 'transaction') return this.delete(key).then(() => false);
    return this.#update(key, undefined, false, (request) => this.#parts.atomics.renew(request, key, ms));
  }

  async touch(key: string): Promise<boolean> {
    if (this.#mode() === 'transaction') return this.has(key);
    return this.#update(key, undefined, false, (request) =>
      this.#parts.atomics.renew(request, key, undefined),
    );
  }

  setIfAbsent<T>(key: string, value: T, options?: SetOptions): Promise<boolean> {
    return this.#update(key, options, false, (request) =>
      this.#parts.atomics.setIfAbsent(request, key, value),
    );
  }

  async increment(key: string, by: number = 1, options?: SetOptions): Promise<number> {
    if (!Number.isSafeInteger(by)) {
      throw new TidemarkError('INVALID_ARGUMENT', "A counter's step must be a whole number.");
    }
    return this.#update(key, options, by, (request) => this.#parts.atomics.increment(request, key, by));
  }

  decrement(key: string, by: number = 1, options?: SetOptions): Promise<number> {
    return this.increment(key, typeof by === 'number' ? 0 - by : by, options);
  }

  async *keys(options: { prefix?: string } = {}): AsyncIterableIterator<string> {
    checkOptions(options, ['prefix'], 'keys()');
    const prefix = optionalText(options.prefix, 'prefix') ?? '';
    requireListing(this.#parts.tiers, 'keys()');
    propagateTags(runningLoads.current(), this.#parts.runtime, this.#scope.namespaces);
    if (!this.#mode()) yield* listKeys(this.#parts.tiers, this.#scope, prefix);
  }

  async deleteByPrefix(prefix: string): Promise<void> {
    checkKey(prefix);
    if (/[\ud800-\udbff]$/.test(prefix)) {
      throw new TidemarkError(
        'INVALID_KEY',
        'A prefix ends in the middle of a character. Cut it at a whole one.',
      );
    }
    await this.#deleteRange(prefix, 'deleteByPrefix()');
  }

  async clear(...unexpected: never[]): Promise<void> {
    rejectNameArguments(unexpected);
    await this.#deleteRange('', 'clear()');
  }

  async inspect(key: string): Promise<Inspection[]> {
    checkKey(key);
    return this.#mode() === 'all'
      ? []
      : inspect(this.#parts.tiers, this.#parts.leaseKeeper, this.#scope, key);
  }

  wrap<Args extends unknown[], Result>(
    fn: (...args: Args) => Result | PromiseLike<Result>,
    options: WrapOptions<Args, Result>,
  ): Wrapped<Args, Result> {
    const host: WrapHost = {
      handle: this,
      scope: this.#scope,
      runtime: this.#parts.runtime,
      reload: (handle, ...call) => (handle as Handle).#reload(...call),
    };
    return wrap(host, fn, options);
  }

  async #reload<T>(key: string, loader: Loader<T>, options: LoadOptions): Promise<T> {
    checkKey(key);
    if (this.#mode() === 'transaction') await this.#deleteKeys([key]);
    return readThrough(
      this.#parts,
      requestFor(this.#parts, this.#scope, 'bypass', options, { one: loader }),
      [key],
      firstValue,
    ) as Promise<T>;
  }

  #mode(): Mode | undefined {
    return this.#parts.transactions.mode();
  }

  #getManualLoads(): ManualLoads {
    this.#manualLoads ??= new ManualLoads(this.#parts, this.#scope);
    return this.#manualLoads;
  }

  #deleteKeys(names: readonly string[]): Promise<void> {
    const targets = names.map((key) => targetOf(this.#parts.runtime, this.#scope, this.#scope.slot(key)));
    return this.#parts.transactions.delete({ targets, names });
  }

  async #deleteRange(prefix: string, method: string): Promise<void> {
    requireListing(this.#parts.tiers, method);
    await this.#parts.transactions.delete({
      targets: [{ key: this.#scope.slot(prefix), range: true }],
      names: [`${prefix}*`],
    });
  }

  /**
   * Synchronous access to the memory tier, if this call may use it. A bypass or a transaction rules it out. So does an
   * enclosing loader that inherits tags, or whose reads may have to start at a deeper tier.
   */
  #memoryFastPath(): MemoryHits | undefined {
    const { memoryHits, tiers, runtime } = this.#parts;
    if (!memoryHits || this.#mode()) return undefined;
    const outer = runningLoads.current();
    return outer && (tiers.length > 1 || isInsideInheritingLoader(outer, runtime)) ? undefined : memoryHits;
  }

  #allInMemory(keys: readonly string[], tags: readonly string[]): Promise<unknown[]> | undefined {
    const memory = this.#memoryFastPath();
    const memos: Memo[] = [];
    for (const key of keys) {
      const memo = memory?.find(this.#scope, key, tags);
      if (!memo) return undefined;
      memos.push(memo);
    }
    return Promise.resolve(memos.map((memo, i) => memory?.take(memo, this.#scope, keys[i])));
  }

  #get<T>(keys: readonly string[], finish: (values: unknown[]) => T): Promise<T> {
    const mode = this.#mode();
    const request = requestFor(this.#parts, this.#scope, 'get');
    return mode
      ? this.#getManualLoads().missAll(request, keys, mode).then(finish)
      : this.#getManualLoads().get(request, keys, finish);
  }

  /** Runs an atomic write. Under a full bypass, returns `resultIfBypassed` without touching storage. */
  async #update<T>(
    key: string,
    options: SetOptions | undefined,
    resultIfBypassed: T,
    run: (request: Request) => Promise<T>,
  ): Promise<T> {
    checkKey(key);
    const request = requestFor(this.#parts, this.#scope, 'set', options);
    const mode = this.#mode();
    if (mode === 'transaction') {
      const message =
        'setIfAbsent and counters cannot wait for a commit. Call them outside cache.transaction().';
      throw new TidemarkError('UNSUPPORTED', message);
    }
    return mode === 'all' ? resultIfBypassed : this.#parts.runtime.background.track(run(request));
  }
}

/**
 * Throws if a method that takes no names was given some. Otherwise `clear('users')` would drop more than its caller
 * meant.
 */
export function rejectNameArguments(
  given: readonly unknown[],
  method: string = 'clear()',
  instead: string = 'invalidate() for namespaces, or delete() for keys',
): void {
  if (!given.some((name) => typeof name === 'string' || Array.isArray(name))) return;
  throw new TidemarkError('INVALID_ARGUMENT', `${method} takes no names. Use ${instead}.`);
}
