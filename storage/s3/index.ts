import { Readable } from 'node:stream';
import type { PutObjectCommand, PutObjectCommandInput, S3Client } from '@aws-sdk/client-s3';
import { recreatable } from '../../src/contract/recreate';
import type { Storage, StorageItem } from '../../src/contract/storage';
import { closedError } from '../../src/errors';
import { checkOptions, hasMethods, invalidOption } from '../../src/input/options';
import { digestOf } from '../../src/util/bytes';
import { inParallel } from '../../src/util/parallel';
import { ConcurrencyLimiter } from '../limiter';
import { PendingWrites } from '../pending-writes';
import { type Download, download } from './download';
import { sanitizeError, statusOf } from './errors';
import { clientS3, libStorage } from './peers';
import { preventUnsafeRetries, withProgress } from './upload';

/** Options of `s3()`. */
export interface S3Options {
  /** The S3 client to send requests with. It stays open when the cache closes. */
  client: S3Client;
  /** The name of an existing bucket. */
  bucket: string;
  /** Starts every object's name. Default: `'tidemark/'`. */
  prefix?: string;
}

const PARALLEL = 16;
const PART_BYTES = 8 * 2 ** 20;
const EXPIRY_METADATA = 'tidemark-expires';

const limiters = new WeakMap<S3Client, ConcurrencyLimiter>();

/** The two limits add up to less than a client's default of 50 sockets, so a delete never waits for a socket. */
function limiterOf(client: S3Client): ConcurrencyLimiter {
  const limiter = limiters.get(client) ?? new ConcurrencyLimiter(32, 16);
  limiters.set(client, limiter);
  return limiter;
}

/** A storage in a bucket of any S3-compatible store. It has no compare-and-set, and cannot list its keys. */
export function s3(options: S3Options): Storage {
  const sdk = clientS3();
  const { Upload } = libStorage();
  checkOptions(options, ['client', 'bucket', 'prefix'], 's3()');
  const { client, bucket, prefix = 'tidemark/' } = options;
  if (!hasMethods(client, 'send')) throw invalidOption('client', 'an S3Client from @aws-sdk/client-s3');
  if (typeof bucket !== 'string' || bucket === '') throw invalidOption('bucket', "a bucket's name");
  if (typeof prefix !== 'string' || Buffer.byteLength(prefix) > 960)
    throw invalidOption('prefix', 'text of 960 bytes at most');

  const limiter = limiterOf(client);
  const pendingWrites = new PendingWrites();
  const requests = new Set<AbortController>();
  const downloads = new Set<Readable>();
  let closed = false;

  const location = (key: string): { Bucket: string; Key: string } => ({
    Bucket: bucket,
    Key: prefix + digestOf(key).toString('hex'),
  });
  const newObject = (key: string, ttl: number): PutObjectCommandInput => ({
    ...location(key),
    Metadata: { [EXPIRY_METADATA]: `${Date.now() + ttl}` },
  });

  async function abortable<T>(run: (controller: AbortController) => Promise<T>): Promise<T> {
    if (closed) throw closedError();
    const controller = new AbortController();
    requests.add(controller);
    try {
      return await run(controller);
    } catch (error) {
      throw sanitizeError(error);
    } finally {
      requests.delete(controller);
    }
  }

  async function open(key: string, signal: AbortSignal): Promise<Download | undefined> {
    signal.throwIfAborted();
    const found = await download(client, location(key), signal);
    if (!found || Date.now() < Number(found.metadata[EXPIRY_METADATA])) return found;
    found.stream.destroy();
    return undefined;
  }

  function get(key: string): Promise<Uint8Array | undefined> {
    return abortable(({ signal }) =>
      limiter.run(async (reportProgress) => {
        const found = await open(key, signal);
        if (!found) return undefined;
        const chunks: Uint8Array[] = [];
        for await (const chunk of found.stream) {
          chunks.push(chunk);
          reportProgress();
        }
        return Buffer.concat(chunks);
      }),
    );
  }

  function upload(command: PutObjectCommand, abortSignal: AbortSignal): Promise<unknown> {
    return limiter.run((reportProgress) => {
      abortSignal.throwIfAborted();
      return client.send(withProgress(command, reportProgress), { abortSignal });
    });
  }

  async function put({ key, value, ttl }: StorageItem, isCancelled: () => boolean): Promise<void> {
    let cancelled = false;
    const command = new sdk.PutObjectCommand({ ...newObject(key, ttl), Body: value });
    preventUnsafeRetries(command, () => {
      cancelled = isCancelled();
      return cancelled;
    });
    try {
      await abortable(({ signal }) => upload(command, signal));
    } catch (error) {
      if (!cancelled) throw error;
      await remove(key);
    }
  }

  function remove(key: string): Promise<void> {
    return abortable(({ signal }) =>
      limiter.runUrgent(async () => {
        signal.throwIfAborted();
        try {
          await client.send(new sdk.DeleteObjectCommand(location(key)), { abortSignal: signal });
        } catch (error) {
          const { name } = error as Error;
          if (name === 'NoSuchKey') return;
          if (statusOf(error) !== 404 || name === 'NoSuchBucket') throw error;
          // A 404 that does not say what is missing may come from a gateway, while the object still exists.
          const found = await open(key, signal);
          found?.stream.destroy();
          if (found) throw error;
        }
      }),
    );
  }

  const storage: Storage = {
    name: 's3',
    scattered: true,
    timeout: 10_000,
    getMany: (keys: readonly string[]) => inParallel(keys, PARALLEL, get),
    setMany: (items: readonly StorageItem[]) => pendingWrites.write(items, PARALLEL, put),
    async deleteMany(keys: readonly string[]): Promise<void> {
      pendingWrites.cancel(keys);
      await inParallel(keys, PARALLEL, remove);
    },
    async getStream(key: string): Promise<{ stream: Readable; size: number } | undefined> {
      const found = await abortable(({ signal }) => limiter.run(() => open(key, signal)));
      if (!found) return undefined;
      const { stream, size } = found;
      if (!stream.destroyed) downloads.add(stream.once('close', () => downloads.delete(stream)));
      return { stream, size };
    },
    setStream: (key: string, chunks: AsyncIterable<Uint8Array>, ttl: number) =>
      abortable(async (abortController) => {
        const params = { ...newObject(key, ttl), Body: Readable.from(chunks, { objectMode: false }) };
        // When aborted, `Upload` stops waiting but leaves its requests running. This `send` aborts the requests
        // too.
        const send = (command: PutObjectCommand): unknown => upload(command, abortController.signal);
        const bound: S3Client = Object.create(client, { send: { value: send } });
        await new Upload({
          client: bound,
          params,
          abortController,
          partSize: PART_BYTES,
          queueSize: 2,
        }).done();
        return true;
      }),
    serverProgress: () => limiter.progress,
    reset(): void {
      for (const request of requests) request.abort();
    },
    async close(): Promise<void> {
      closed = true;
      for (const stream of downloads) stream.destroy();
      for (const request of requests) request.abort();
    },
  };
  return recreatable(() => s3(options), storage);
}
