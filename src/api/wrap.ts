import { isDeepStrictEqual } from 'node:util';
import type { Inspection } from '../core/inspect/inspect';
import type { LoadContext, Loader } from '../core/loader/context';
import type { Runtime } from '../core/runtime/runtime';
import { TidemarkError } from '../errors';
import type { Scope } from '../format/keys';
import { callKey, keyFromResult, snapshotArguments } from '../input/arguments';
import { checkArray, checkFunction, checkOptions, invalidOption, optionalFunction } from '../input/options';
import { nameClashCheck } from '../input/wrapped-names';
import { DEFAULT_POLICY, FRESHNESS, type LoadOptions, resolvePolicy } from './options';
import type { Namespace, WrapOptions, Wrapped } from './types';

/** The handle that a function is wrapped on. */
export interface WrapHost {
  handle: Namespace;
  scope: Scope;
  runtime: Runtime;
  /** Like `getOrLoad`, but always calls the loader. */
  reload<T>(handle: Namespace, key: string, loader: Loader<T>, options: LoadOptions): Promise<T>;
}

export const WRAP_OPTIONS: readonly string[] = ['name', 'namespaces', 'key', 'tags', ...FRESHNESS];

export function checkWrapValues<Args extends unknown[], Result>(options: WrapOptions<Args, Result>): void {
  if (typeof options.name !== 'string' || options.name === '')
    throw invalidOption('name', 'text that no other wrapped function has');
  optionalFunction(options.key, 'key');
  optionalFunction(options.tags, 'tags');
  resolvePolicy(DEFAULT_POLICY, options);
}

export function wrap<Args extends unknown[], Result>(
  host: WrapHost,
  fn: (...args: Args) => Result | PromiseLike<Result>,
  options: WrapOptions<Args, Result>,
): Wrapped<Args, Result> {
  const { handle: base, reload } = host;
  const { codec } = host.runtime.settings;
  checkFunction(fn, 'The first argument of wrap');
  checkOptions(options, WRAP_OPTIONS, 'wrap()');
  checkWrapValues(options);
  const { name, namespaces = [], key, tags, ...freshness } = options;
  const checkNameClash = nameClashCheck(host.runtime, name, fn, typeof namespaces !== 'function');

  function handleIn(names: readonly string[]): Namespace {
    checkArray(names, 'namespaces');
    const handle = names.length === 0 ? base : base.namespace(names);
    checkNameClash([...host.scope.namespaces, ...names]);
    return handle;
  }
  const fixedHandle = typeof namespaces === 'function' ? undefined : handleIn(namespaces);
  const namesFor = (args: Args): readonly string[] =>
    typeof namespaces === 'function' ? namespaces(...args) : namespaces;
  const handleFor = (args: Args): Namespace => fixedHandle ?? handleIn(namesFor(args));

  function keyFor(args: Args): string {
    if (!key) return callKey(name, args, codec);
    const identifier = key(...args);
    if (identifier !== undefined) return keyFromResult(name, 'key', identifier, codec);
    const message = `The "key" of ${JSON.stringify(name)} returned undefined. Return plain data that identifies the call, or null.`;
    throw new TidemarkError('INVALID_KEY', message);
  }

  /**
   * With `key` the arguments cannot be copied. The function runs later than the call, so its result would go to the
   * wrong entry if the caller has changed them in between.
   */
  function ownArguments(args: Args, keyAtCall: string, namesAtCall: readonly string[]): () => Args {
    return (): Args => {
      if (keyFor(args) === keyAtCall && isDeepStrictEqual(namesFor(args), namesAtCall)) return args;
      const message = `The key or namespaces of a call to ${JSON.stringify(name)} changed before its function ran. Give each call arguments of its own, and make "key" and "namespaces" depend on nothing that changes.`;
      throw new TidemarkError('INVALID_KEY', message);
    };
  }

  async function loadAndTag(context: LoadContext, args: Args): Promise<Result> {
    const result = await fn(...args);
    if (result === undefined || !tags) return result;
    const names = tags(result as Exclude<Result, undefined>, ...args);
    checkArray(names, 'The result of tags');
    context.addTags(names);
    return result;
  }
  function prepareCall(args: Args): { handle: Namespace; entryKey: string; loader: Loader<Result> } {
    const names = namesFor(args);
    const handle = fixedHandle ?? handleIn(names);
    const entryKey = keyFor(args);
    const getArguments = key ? ownArguments(args, entryKey, [...names]) : snapshotArguments(args, codec);
    const loader: Loader<Result> = (context) =>
      tags ? loadAndTag(context, getArguments()) : fn(...getArguments());
    return { handle, entryKey, loader };
  }

  async function cachedFunction(...args: Args): Promise<Result> {
    const { handle, entryKey, loader } = prepareCall(args);
    return handle.getOrLoad(entryKey, loader, freshness);
  }
  return Object.assign(cachedFunction, {
    delete: async (...args: Args): Promise<void> => handleFor(args).delete(keyFor(args)),
    async refresh(...args: Args): Promise<Result> {
      const { handle, entryKey, loader } = prepareCall(args);
      return reload(handle, entryKey, loader, freshness);
    },
    inspect: async (...args: Args): Promise<Inspection[]> => handleFor(args).inspect(keyFor(args)),
  });
}
