import { AsyncResource } from 'node:async_hooks';
import { isMap } from 'node:util/types';
import { kindOf, TidemarkError } from '../../errors';
import type { Scope } from '../../format/keys';
import type { Deadlines } from '../runtime/deadlines';
import type { LoadSpan } from '../runtime/events';
import type { Runtime } from '../runtime/runtime';
import {
  type AnyLoader,
  type BatchLoadContext,
  type CallControl,
  EntryContext,
  type ExpiredEntry,
} from './context';
import { DiscoveredTags } from './discovered-tags';
import { propagateTags } from './inheritance';
import { type RunningLoad, runningLoads } from './nesting';

/** Marks a loader that reads no cache. Its async context is not tracked, which before Node 24 slows every promise. */
export const READS_NO_CACHE: unique symbol = Symbol.for('tidemark.leaf');

/** Work under the load timeout. */
export interface Timed {
  /** True if `close()` may end it. */
  readonly inBackground: boolean;
  timeOut(): void;
  abort(error: TidemarkError): void;
}

export interface LoaderHost {
  readonly runtime: Runtime;
  /** The loaders that are running, and the streams that are waiting for a chunk. */
  readonly deadlines: Deadlines<Timed>;
}

/** What a loader is called for. */
export interface LoaderRequest {
  kind: string;
  scope: Scope;
  loader: AnyLoader | undefined;
  outer: RunningLoad | undefined;
  firstDepth: number;
  inherits: boolean;
}

/** A key to load, with the expired entry that the result replaces. */
interface KeyToLoad {
  key: string;
  renewable?: { entry: ExpiredEntry };
}

type Failure = { error: unknown };

/** One call of a loader, under the load timeout. */
export class LoaderCall implements RunningLoad, Timed, CallControl {
  readonly runtime: Runtime;
  readonly scope: Scope;
  readonly inBackground: boolean;
  /** One for each key, in order. They hold the results once the call has ended. */
  readonly contexts: EntryContext[] = [];
  readonly inherited: DiscoveredTags | undefined;
  firstDepth: number;
  trustUntil: number = Infinity;
  parent: RunningLoad | undefined;
  open = true;
  readonly #loader: AnyLoader;
  readonly #isTracked: boolean;
  readonly #deadlines: Deadlines<Timed>;
  /** The timer and `close()` serve many loads, so they run in no caller's async context. An abort restores this one. */
  readonly #caller = new AsyncResource('TidemarkLoad');
  #onEnd: ((failure: Failure | undefined) => void) | undefined;
  /** Made on demand, since one costs more than a cache hit. */
  #controller: AbortController | undefined;
  #contextsByKey: Map<string, EntryContext> | undefined;
  #span: LoadSpan | undefined;
  /** Set only if someone listens to events. */
  #startedAt: number | undefined;

  constructor({ runtime, deadlines }: LoaderHost, request: LoaderRequest, keys: readonly KeyToLoad[]) {
    this.runtime = runtime;
    this.scope = request.scope;
    this.inBackground = request.kind === 'refresh';
    for (const { key, renewable } of keys) this.contexts.push(new EntryContext(this, key, renewable?.entry));
    this.inherited = request.inherits ? new DiscoveredTags() : undefined;
    this.firstDepth = request.firstDepth;
    this.parent = request.outer;
    this.#loader = request.loader as AnyLoader;
    this.#isTracked = !('one' in this.#loader && READS_NO_CACHE in this.#loader.one);
    this.#deadlines = deadlines;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  /** Calls `onEnd` once. It is a callback because each promise is costly while a loader's async context is tracked. */
  run(onEnd: (failure: Failure | undefined) => void): void {
    const { monitor } = this.runtime;
    monitor.counts.loads++;
    this.#onEnd = onEnd;
    this.#startedAt = monitor.emit && performance.now();
    this.#deadlines.add(this);
    // A query builder does its work only when it is awaited, so that has to begin in the loader's context.
    const invoke = (): Promise<unknown> =>
      Promise.resolve('one' in this.#loader ? this.#loader.one(this.contexts[0]) : this.#invokeBatch());
    const start = monitor.tracer ? (): Promise<unknown> => this.#invokeInSpan(invoke) : invoke;
    try {
      (this.#isTracked ? runningLoads.enter(this, start) : start()).then(
        (value) => this.#succeed(value),
        (error: unknown) => this.#end({ error }),
      );
    } catch (error) {
      this.#end({ error });
    }
  }

  isLoading(key: string): boolean {
    return this.#contextOf(key) !== undefined;
  }

  progress(): void {
    if (this.open) this.#deadlines.add(this);
  }

  propagate(tags: readonly string[], expiresAt?: number): void {
    propagateTags(this.parent, this.runtime, tags, expiresAt);
  }

  timeOut(): void {
    const message = `A loader took more than ${this.runtime.settings.loadTimeout} ms. Make it faster, or raise loadTimeout.`;
    this.abort(new TidemarkError('LOAD_TIMEOUT', message));
  }

  abort(error: TidemarkError): void {
    this.#caller.runInAsyncScope(() => {
      this.#end({ error });
      this.#controller ??= new AbortController();
      this.#controller.abort(error);
    });
  }

  #contextOf(key: string): EntryContext | undefined {
    this.#contextsByKey ??= new Map(this.contexts.map((context) => [context.key, context]));
    return this.#contextsByKey.get(key);
  }

  #invokeInSpan(invoke: () => Promise<unknown>): Promise<unknown> {
    this.#span = this.runtime.monitor.tracer?.({ keys: this.contexts.length, background: this.inBackground });
    return this.#span ? this.#span.run(invoke) : invoke();
  }

  #invokeBatch(): unknown {
    const getSignal = (): AbortSignal => this.signal;
    const context: BatchLoadContext = {
      get signal(): AbortSignal {
        return getSignal();
      },
      for: (key) =>
        this.#contextOf(key) ?? misuse('context.for() takes one of the keys that the loader was given.'),
    };
    const keys = this.contexts.map(({ key }) => key);
    return 'many' in this.#loader && this.#loader.many(keys, context);
  }

  #succeed(result: unknown): void {
    if (!this.open) return;
    try {
      const values = 'one' in this.#loader ? undefined : checkBatch(result);
      for (const context of this.contexts)
        context.value = values ? Map.prototype.get.call(values, context.key) : result;
      this.#end();
    } catch (error) {
      this.#end({ error });
    }
  }

  #end(failure?: Failure): void {
    if (!this.open) return;
    const { monitor } = this.runtime;
    this.#deadlines.delete(this);
    if (this.#isTracked) runningLoads.leave(this);
    else this.open = false;
    if (failure) monitor.counts.loadErrors++;
    if (this.#span) monitor.runCallback('A span', () => this.#span?.end(failure));
    if (this.#startedAt !== undefined) {
      monitor.emit?.({
        type: 'load',
        keys: this.contexts.map(({ key }) => key),
        namespaces: this.scope.namespaces,
        background: this.inBackground,
        duration: performance.now() - this.#startedAt,
        ok: !failure,
      });
    }
    this.#onEnd?.(failure);
  }
}

function checkBatch(result: unknown): Map<unknown, unknown> {
  if (!isMap(result)) misuse(`A batch loader must return a Map of key to value, not ${kindOf(result)}.`);
  if ([...result.keys()].some((key) => typeof key !== 'string'))
    misuse("A batch loader's Map has a key that is not a string. Use the keys that the loader was given.");
  return result as Map<unknown, unknown>;
}

function misuse(message: string): never {
  throw new TidemarkError('INVALID_ARGUMENT', message);
}
