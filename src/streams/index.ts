import { internalsOf, narrow } from '../api/internals';
import type { LoadOptions } from '../api/options';
import type { Cache } from '../api/types';
import { isStorage } from '../core/tier/chain';
import { Scope } from '../format/keys';
import { checkKey, type Names } from '../input/names';
import { checkFunction, checkOptions, invalidOption } from '../input/options';
import { Bodies } from './bodies';
import { readStream } from './read';
import type { StreamLoader, StreamResult, Streams, StreamsOptions } from './types';

export type { StreamLoader, StreamResult, StreamSource, Streams, StreamsOptions } from './types';

/**
 * Caches large objects as streams. Their entries live in `cache`, and their bodies in the storages `hot` and
 * `cold`. Call it once, and keep the result.
 */
export function streams(cache: Cache, options: StreamsOptions): Streams {
  const internals = internalsOf(cache, 'streams()');
  checkOptions(options, ['hot', 'cold'], 'streams()');
  const { hot, cold } = options;
  if (!isStorage(hot)) throw invalidOption('hot', 'a storage, such as file() or memory() returns');
  if (cold !== undefined && (!isStorage(cold) || cold === hot))
    throw invalidOption('cold', 'another storage, such as s3() returns');
  internals.mode();
  const bodies = new Bodies(internals, hot, cold);

  const handle = (scope: Scope): Streams => ({
    async getOrLoad<Meta>(
      key: string,
      loader: StreamLoader<Meta>,
      callOptions?: LoadOptions,
    ): Promise<StreamResult<Meta> | undefined> {
      checkKey(key);
      checkFunction(loader, 'The loader');
      const result = await readStream(internals, bodies, scope, key, loader, callOptions);
      return result as StreamResult<Meta> | undefined;
    },
    namespace: (...names: Names) => handle(narrow(scope, names)),
  });
  return handle(new Scope(internals.runtime.settings.prefix, []));
}
