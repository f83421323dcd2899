import type { Bus, BusListener } from '../../src/contract/bus';
import { MEMBERSHIP } from '../../src/contract/membership';
import { recreatable } from '../../src/contract/recreate';
import { type Duration, parseDuration } from '../../src/input/duration';
import { invalidOption, switchable } from '../../src/input/options';
import { membership } from './membership';
import { type RedisClient, type RedisConnectionOptions, resolveSource } from './options';
import { createPublisher } from './publish';
import { Subscription } from './subscription';

/** Options of `redisBus()`. */
export interface RedisBusOptions extends RedisConnectionOptions {
  /** The Redis channel to publish on. Caches with different prefixes can share one. Default: `'tidemark'`. */
  channel?: string;
  /** How often the subscription is tested. A dead subscription is noticed within twice this time. Default: `'1s'`. */
  heartbeat?: Duration;
  /**
   * Makes a delete or `set` wait until no process with a strict bus can serve the old value from memory. A dead
   * process delays it for one `term`. Default: `false`.
   */
  strict?:
    | boolean
    | {
        /**
         * How long a process may trust its memory before it has to renew with Redis, from `'100ms'` to `'1m'`. It
         * must be the same in every process. Default: `'2s'`.
         */
        term?: Duration;
      };
}

/**
 * A bus on Redis publish and subscribe, which tells other processes what to drop from their memory tiers. It takes
 * a URL, options or an ioredis client.
 */
export function redisBus(target: string | RedisBusOptions | RedisClient, options: RedisBusOptions = {}): Bus {
  const { source, own } = resolveSource<RedisBusOptions>(
    target,
    options,
    ['channel', 'heartbeat', 'strict'],
    'redisBus()',
  );
  const { channel = 'tidemark' } = own;
  if (typeof channel !== 'string' || channel === '') throw invalidOption('channel', 'text that is not empty');
  const heartbeat = parseDuration(own.heartbeat ?? '1s', 'heartbeat');
  if (heartbeat > 3_600_000) throw invalidOption('heartbeat', 'an hour at most');
  const term = termOf(own.strict);
  const publisher = createPublisher(source);
  const subscriptions = new Set<Subscription>();

  function subscribe(listener: BusListener, inbox?: string): () => void {
    const subscription = new Subscription({ publisher, channel, inbox, heartbeat, listener });
    subscriptions.add(subscription);
    return (): void => {
      subscriptions.delete(subscription);
      subscription.stop();
    };
  }

  const bus: Bus = {
    pendingConnection: () => publisher.connect(),
    publish: (text: string) => publisher.publish(channel, text),
    subscribe: (listener: BusListener) => subscribe(listener),
    ...(term && {
      [MEMBERSHIP]: (prefix: string, self: number) =>
        membership({ publisher, channel, term, subscribe }, prefix, self),
    }),
    reset: () => publisher.reset(),
    async close(): Promise<void> {
      for (const subscription of subscriptions) subscription.stop(new Error('The bus was closed.'));
      publisher.close();
    },
  };
  return recreatable(() => redisBus(target, options), bus);
}

function termOf(strict: RedisBusOptions['strict']): number | undefined {
  const options = switchable(strict, ['term'], 'strict');
  const term = options && parseDuration(options.term ?? '2s', 'strict.term');
  if (term && (term < 100 || term > 60_000)) throw invalidOption('strict.term', "from '100ms' to '1m'");
  return term;
}
