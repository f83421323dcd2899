/** Counts work that `close()` should wait for. */
export class Pending {
  #count = 0;
  #idle: (() => void) | undefined;

  async track<T>(work: Promise<T>): Promise<T> {
    this.#count++;
    try {
      return await work;
    } finally {
      if (--this.#count === 0) this.#idle?.();
    }
  }

  /** For one waiter. */
  idle(): Promise<void> {
    if (this.#count === 0) return Promise.resolve();
    return new Promise((resolve) => {
      this.#idle = resolve;
    });
  }
}
