import { Readable } from 'node:stream';
import { crc32 } from 'node:zlib';
import { TidemarkError } from '../errors';

/** What a caller may leave unread before the source has to wait. */
const BUFFER_BYTES = 1024 * 1024;

/**
 * Feeds one source to a tier and to a caller, at the pace of the slower. If others are waiting for the
 * body, a slow caller is left behind, and gets the rest from the tier afterwards.
 */
export class Relay {
  /** What the caller reads. */
  readonly body: Readable;
  /** The bytes taken from the source so far. */
  size = 0;
  /** Why the source did not reach its end. `byCaller` means that the caller walked away. */
  failure: { error: unknown; byCaller: boolean } | undefined;
  readonly #source: Readable;
  readonly #chunks: AsyncIterator<Uint8Array | string>;
  readonly #onProgress: () => void;
  /** The bytes given to the caller so far, and their checksum. */
  #sent = 0;
  #sentSum = 0;
  #wantsMore = true;
  #hurried = false;
  #leftBehind = false;
  #storing = true;
  #wake: (() => void) | undefined;
  #interrupt: ((error: unknown) => void) | undefined;
  /** The chunk being fetched. A tier that gave up may have asked for it. */
  #fetching: Promise<unknown> = Promise.resolve();

  constructor(source: Readable, onProgress: () => void = (): void => {}) {
    this.#source = source;
    this.#chunks = source[Symbol.asyncIterator]();
    this.#onProgress = onProgress;
    this.body = new Readable({
      highWaterMark: BUFFER_BYTES,
      read: (): void => {
        this.#wantsMore = true;
        this.#wake?.();
      },
      destroy: (error, done): void => {
        if (!this.#hurried || !this.#storing) this.abort(error ?? new Error('The reader left.'), true);
        this.#wake?.();
        done(error);
      },
    });
    // An error before the caller listens must not end the process. It still gets it on reading.
    this.body.on('error', () => {});
  }

  /** From now on the tier does not wait for the caller. */
  hurry(): void {
    this.#hurried = true;
    this.#wake?.();
  }

  /** Nobody will read `body`. */
  unattended(): void {
    this.hurry();
    this.body.destroy();
  }

  abort(error: unknown, byCaller: boolean = false): void {
    if (this.failure) return;
    this.failure = { error, byCaller };
    this.#source.destroy();
    this.body.destroy(error as Error);
    this.#interrupt?.(error);
    this.#wake?.();
  }

  /** The chunks for the tier. Throws unless the source reaches its end, with `expected` bytes if that is given. */
  async *feed(expected?: number): AsyncGenerator<Uint8Array> {
    while (this.#storing) {
      const fetching = this.#pass();
      this.#fetching = fetching;
      const chunk = await fetching;
      if (!chunk && expected !== undefined && this.size !== expected) this.abort(bodyLost());
      if (this.failure) throw this.failure.error;
      if (!chunk) return;
      yield chunk;
    }
    throw new Error('The body is no longer being stored.');
  }

  /** Gives the caller the rest, once the tier is done. Its stream ends only after `stored` has settled. */
  async finish(reopen: () => Promise<Readable | undefined>, stored?: Promise<unknown>): Promise<void> {
    this.#storing = false;
    try {
      await this.#fetching;
      if (this.body.destroyed) return this.abort(new Error('The reader left.'), true);
      if (this.#leftBehind) await this.#catchUp(await reopen());
      else while (await this.#pass());
      await stored;
      if (!this.failure) this.body.push(null);
    } catch (error) {
      this.abort(error);
    }
  }

  /** Takes the next chunk, when the caller has room for it. Nothing at the end or after a failure. */
  async #pass(): Promise<Uint8Array | undefined> {
    const mayGoOn = (): boolean => this.#hurried && this.#storing;
    await this.#room(mayGoOn);
    try {
      if (this.failure) return undefined;
      // Destroying a source does not always end the wait for its next chunk.
      const { done, value } = await new Promise<IteratorResult<Uint8Array | string>>((resolve, reject) => {
        this.#interrupt = reject;
        this.#chunks.next().then(resolve, reject);
      });
      if (done || this.failure) return undefined;
      // The tier gets a copy, since the caller may change its chunk.
      const chunk = Buffer.from(value);
      this.size += chunk.length;
      this.#onProgress();
      this.#leftBehind ||= !this.#wantsMore || this.body.destroyed;
      if (!this.#leftBehind) this.#send(typeof value === 'string' ? Buffer.from(chunk) : value);
      return chunk;
    } catch (error) {
      this.abort(error);
      return undefined;
    }
  }

  /** `again` may be a new download, which will do only if it starts with what the caller already has. */
  async #catchUp(again: Readable | undefined): Promise<void> {
    this.#source.destroy();
    if (!again) throw bodyLost();
    this.body.once('close', () => again.destroy());
    const expectedSum = this.#sentSum;
    let toSkip = this.#sent;
    let sum = 0;
    for await (const part of again) {
      const chunk = Buffer.from(part);
      const known = chunk.subarray(0, toSkip);
      toSkip -= known.length;
      if (known.length > 0) sum = crc32(known, sum);
      if (toSkip === 0 && sum !== expectedSum) throw bodyLost();
      await this.#room(() => false);
      if (this.body.destroyed) return;
      this.#send(chunk.subarray(known.length));
    }
    if (toSkip > 0) throw bodyLost();
  }

  #send(chunk: Uint8Array): void {
    if (chunk.length === 0) return;
    this.#sent += chunk.length;
    this.#sentSum = crc32(chunk, this.#sentSum);
    this.#wantsMore = false;
    // `read` may be called during `push`, and then has the last word.
    if (this.body.push(chunk)) this.#wantsMore = true;
  }

  async #room(mayGoOn: () => boolean): Promise<void> {
    while (!this.#wantsMore && !this.body.destroyed && !mayGoOn()) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      this.#wake = undefined;
    }
  }
}

function bodyLost(): TidemarkError {
  return new TidemarkError(
    'BODY_LOST',
    'The stored body was lost while it was being read, and the origin did not return the same. Read it again.',
  );
}
