import { detached } from '../../util/detached';

/** The source of time. Inject one in tests. */
export interface Clock {
  /** Returns the time in milliseconds since the epoch. */
  now(): number;
  /** Runs `callback` after `ms` and returns a function that cancels it. Default: `setTimeout`. */
  after?(ms: number, callback: () => void): () => void;
}

export const systemClock: Clock = { now: (): number => Date.now() };

/** Node runs a timer that is longer than this at once. */
const LONGEST = 2 ** 31 - 1;

/** Every timer of one cache, so that `close()` can end them all. They fire outside any caller's context. */
export class Timers {
  readonly #clock: Clock;
  readonly #onClose = new Set<() => void>();
  #closed = false;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get closed(): boolean {
    return this.#closed;
  }

  /** A timer that does not keep the process alive. */
  background(ms: number, callback: () => void): () => void {
    return this.after(ms, callback, false);
  }

  /** Waits for `event`, but no longer than `ms` or until the cache closes. Resolves with whether the event came. */
  within(ms: number, event?: Promise<unknown>): Promise<boolean> {
    if (this.#closed) return Promise.resolve(false);
    return new Promise((resolve) => {
      const end = (came: boolean): void => {
        cancel();
        this.#onClose.delete(giveUp);
        resolve(came);
      };
      const giveUp = (): void => end(false);
      const arrive = (): void => end(true);
      const cancel = this.after(ms, giveUp);
      this.#onClose.add(giveUp);
      event?.then(arrive, arrive);
    });
  }

  close(): void {
    this.#closed = true;
    for (const end of this.#onClose) end();
  }

  /** Returns a function that cancels the timer. */
  after(ms: number, callback: () => void, keepsAlive: boolean = true): () => void {
    if (this.#closed || ms > LONGEST) return (): void => {};
    const fire = (): void => {
      this.#onClose.delete(cancel);
      detached(callback);
    };
    const stop = this.#clock.after?.(ms, fire);
    const timer = stop ? undefined : setTimeout(fire, ms);
    if (!keepsAlive) timer?.unref();
    const cancel = (): void => {
      this.#onClose.delete(cancel);
      if (stop) stop();
      else clearTimeout(timer);
    };
    this.#onClose.add(cancel);
    return cancel;
  }
}

/** A delay that doubles up to `longest`, spread so that processes do not move in step. */
export function backoff(attempt: number, first: number, longest: number): number {
  return Math.ceil(Math.min(longest, first * 2 ** attempt) * (0.75 + Math.random() / 4));
}
