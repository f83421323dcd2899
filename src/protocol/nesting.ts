// Tracks which loaders a call comes from, so that a loader that asks for its own key fails instead of hanging.
import { AsyncLocalStorage } from 'node:async_hooks';
import { TidemarkError } from '../errors';
import type { Scope } from '../format/keys';

export interface RunningLoad {
  /** The cache that runs it. */
  owner: object;
  scope: Scope;
  keys: ReadonlyMap<string, unknown>;
  parent: RunningLoad | undefined;
  running: boolean;
}

const current = new AsyncLocalStorage<RunningLoad | undefined>();
let running = 0;
let checkDue = false;

/** The innermost loader that the calling code runs in. */
export function enclosingLoad(): RunningLoad | undefined {
  return running === 0 ? undefined : enclosing(current.getStore());
}

export function enterLoad<T>(load: RunningLoad, loader: () => T): T {
  running++;
  return current.run(load, loader);
}

export function leaveLoad(load: RunningLoad): void {
  load.running = false;
  load.parent = enclosing(load.parent);
  if (--running > 0 || checkDue) return;
  checkDue = true;
  setTimeout(disableIfIdle, 10).unref();
}

function enclosing(load: RunningLoad | undefined): RunningLoad | undefined {
  return !load || load.running ? load : enclosing(load.parent);
}

/** Before Node 24 an enabled AsyncLocalStorage slows every promise in the process. */
function disableIfIdle(): void {
  checkDue = false;
  if (running === 0) current.disable();
}

export function refuseOwnKey(owner: object, scope: Scope, key: string): void {
  for (let load = enclosingLoad(); load; load = load.parent) {
    if (load.running && load.owner === owner && load.keys.has(key) && load.scope.start === scope.start) {
      throw new TidemarkError(
        'RECURSIVE_LOAD',
        'A loader asked for the key that it is loading, and would wait for itself. Query the source directly.',
      );
    }
  }
}
