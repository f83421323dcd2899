import type { Bus, BusListener } from '../../src/contract/bus';
import { recreatable } from '../../src/contract/recreate';
import { closedError } from '../../src/errors';
import { type Duration, parseDuration } from '../../src/input/duration';
import { invalidOption } from '../../src/input/options';
import { Subscription } from './subscription';
import { Topic, type TopicOptions } from './topic';

/** Options of `pubsubBus()`. */
export interface PubSubBusOptions extends TopicOptions {
  /** How often the subscription is tested. A dead subscription is noticed within twice this time. Default: `'5s'`. */
  heartbeat?: Duration;
}

/** A bus on Google Pub/Sub, where each instance pulls from a subscription of its own. */
export function pubsubBus(options: PubSubBusOptions): Bus {
  const topic = new Topic(options, ['heartbeat'], 'pubsubBus()');
  const heartbeat = parseDuration(options.heartbeat ?? '5s', 'heartbeat');
  if (heartbeat < 100 || heartbeat > 60_000) throw invalidOption('heartbeat', "from '100ms' to '1m'");
  const subscriptions = new Set<Subscription>();
  let closed = false;

  const bus: Bus = {
    // There is no reset(). A first call, with its handshake and token, can outlast the cache's deadline, and
    // would never succeed if it were restarted each time. The connection drops itself after its own timeout.
    publish: (text: string): Promise<void> => topic.publish(text),
    pendingConnection: (): Promise<void> | undefined => topic.connection.ready(),
    subscribe(listener: BusListener): () => void {
      if (closed) throw closedError();
      const subscription = new Subscription({ topic, heartbeat, listener });
      subscriptions.add(subscription);
      return (): void => void subscription.stop().then(() => subscriptions.delete(subscription));
    },
    async close(): Promise<void> {
      closed = true;
      const stopped = [...subscriptions].map((each) => each.stop(new Error('The bus was closed.')));
      topic.connection.close();
      await Promise.all(stopped);
    },
  };
  return recreatable(() => pubsubBus(options), bus);
}
