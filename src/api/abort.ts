import { invalidOption } from '../input/options';

interface Waiters {
  rejects: Set<(reason: unknown) => void>;
  listener(): void;
}

/** One listener for each signal, since Node warns of a leak when many calls share one. */
const waiting = new WeakMap<AbortSignal, Waiters>();

export function checkSignal(signal: AbortSignal): void {
  if (typeof signal?.addEventListener !== 'function') throw invalidOption('signal', 'an AbortSignal');
  signal.throwIfAborted();
}

/** Settles as the work does, or with the signal's reason. The work itself is not stopped. */
export function abortable<T>(signal: AbortSignal, start: () => Promise<T>): Promise<T> {
  const { rejects, listener } = waiting.get(signal) ?? listen(signal);
  return new Promise((resolve, reject) => {
    const leave = (): void => {
      rejects.delete(reject);
      if (rejects.size > 0) return;
      waiting.delete(signal);
      signal.removeEventListener('abort', listener);
    };
    rejects.add(reject);
    start().finally(leave).then(resolve, reject);
  });
}

function listen(signal: AbortSignal): Waiters {
  const rejects: Waiters['rejects'] = new Set();
  const listener = (): void => {
    for (const reject of rejects) reject(signal.reason);
  };
  signal.addEventListener('abort', listener);
  waiting.set(signal, { rejects, listener });
  return { rejects, listener };
}
