import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Bus, BusListener } from '../../src/contract/bus';
import { closedError } from '../../src/errors';
import { readPush } from './envelope';
import { HttpError } from './http-error';
import { type TokenOptions, TokenVerifier } from './token-verifier';
import { Topic, type TopicOptions } from './topic';

/** Options of `pubsubPushBus()`. */
export interface PubSubPushBusOptions extends TopicOptions, TokenOptions {}

/** A bus that receives its messages as HTTP pushes from Google Pub/Sub. */
export interface PubSubPushBus extends Bus {
  /**
   * The HTTP handler for the push endpoint. It answers once the message is applied, needs no `this`, and never
   * rejects.
   */
  handler(request: IncomingMessage, response: ServerResponse): Promise<void>;
}

/**
 * A bus on a Google Pub/Sub push subscription. Each push reaches only one process. The others may serve an old
 * value until the `ttl` of their memory tier has passed.
 */
export function pubsubPushBus(options: PubSubPushBusOptions): PubSubPushBus {
  const topic = new Topic(options, ['audience', 'serviceAccount', 'certificatesUrl'], 'pubsubPushBus()');
  const verifier = new TokenVerifier(options);
  const listeners = new Set<BusListener>();
  let closed = false;

  async function accept(request: IncomingMessage): Promise<void> {
    if (request.method !== 'POST') throw new HttpError(405, 'A push is a POST.', { allow: 'POST' });
    checkOpen();
    await verifier.verify(request.headers.authorization);
    const text = await readPush(request);
    checkOpen();
    if (text !== undefined) await Promise.all([...listeners].map((listener) => listener.message(text)));
  }

  /** After a 503 Pub/Sub tries again, and may reach an instance that is still running. */
  function checkOpen(): void {
    if (closed) throw new HttpError(503, 'The bus is closed.');
  }

  return {
    publish: (text: string): Promise<void> => topic.publish(text),
    pendingConnection: (): Promise<void> | undefined => topic.connection.ready(),
    subscribe(listener: BusListener): () => void {
      if (closed) throw closedError();
      listeners.add(listener);
      // There is no subscription to confirm, and without `up()` the memory tier would never be used.
      listener.up();
      return (): void => void listeners.delete(listener);
    },
    async handler(request: IncomingMessage, response: ServerResponse): Promise<void> {
      const failure = await accept(request).catch((error: unknown) =>
        error instanceof HttpError ? error : new HttpError(500, 'The push could not be read or applied.'),
      );
      request.resume();
      // A framework's own timeout may have answered meanwhile.
      if (response.headersSent) return;
      if (!failure) return void response.writeHead(204).end();
      response.writeHead(failure.status, { 'content-type': 'text/plain', ...failure.headers });
      response.end(failure.message);
    },
    async close(): Promise<void> {
      closed = true;
      verifier.close();
      topic.connection.close();
      for (const listener of listeners) listener.down(new Error('The bus was closed.'));
      listeners.clear();
    },
  };
}
