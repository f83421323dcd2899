import type { Readable } from 'node:stream';
import type { LoadOptions } from '../api/options';
import type { Storage } from '../contract/storage';
import type { LoadContext } from '../index';
import type { Names } from '../input/names';

/** Options of `streams()`. Both storages close with the cache. */
export interface StreamsOptions {
  /** The storage that bodies are read from and first written to: `file()` or `memory()`. */
  hot: Storage;
  /** A second storage, such as `s3()`, to which bodies are copied in the background. Default: none. */
  cold?: Storage;
}

/** What a stream's loader returns. */
export interface StreamSource<Meta> {
  /** The content: a Node stream, a web stream, or any async iterable of bytes. */
  body:
    | AsyncIterable<Uint8Array | string>
    | {
        /** The method by which a web stream is recognised. */
        getReader(): unknown;
      };
  /** Small data to keep with the body, such as a content type. Default: none. */
  meta?: Meta;
}

/** The result of a read. Read `body` to its end, or destroy `body`. */
export interface StreamResult<Meta> {
  /** The content. Read it to its end, or destroy it. */
  body: Readable;
  /** The `meta` that the loader returned with the body. */
  meta: Meta;
  /** The body's length in bytes, or `undefined` while the body is still coming from the loader. */
  size: number | undefined;
}

/** Produces a body when the cache has none. It returns `undefined` if the object does not exist. */
export type StreamLoader<Meta> = (
  context: LoadContext,
) => StreamSource<Meta> | undefined | PromiseLike<StreamSource<Meta> | undefined>;

/** Streamed entries in one set of namespaces. Delete and invalidate them through the cache. */
export interface Streams {
  /**
   * Returns the cached body, or `undefined` if the object does not exist. On a miss it resolves as soon as `loader`
   * returns, and `body` flows while it is being stored.
   */
  getOrLoad<Meta = undefined>(
    key: string,
    loader: StreamLoader<Meta>,
    options?: LoadOptions,
  ): Promise<StreamResult<Meta> | undefined>;
  /** Returns a handle for the streamed entries in these namespaces, added to any that this handle has. */
  namespace(...names: Names): Streams;
}
