import type { PubSub } from '@google-cloud/pubsub';
import { checkOptions, hasMethods, invalidOption } from '../../src/input/options';
import { Connection } from './connection';
import { pubsub } from './peers';

/** The options that both buses take. */
export interface TopicOptions {
  /** An existing topic: its ID, or `projects/PROJECT/topics/ID`. */
  topic: string;
  /** The client whose project, endpoint and credentials the bus uses. It is never closed. Default: `new PubSub()`. */
  client?: PubSub;
}

const TOPIC = /^(projects\/[\w.:-]{1,128}\/topics\/)?[a-z][\w.~+%-]{2,254}$/i;

/** The attribute that marks a heartbeat, and names the subscription that it is for. */
export const HEARTBEAT = 'heartbeat';

/** The publishing side of both buses. */
export class Topic {
  readonly client: PubSub;
  readonly connection: Connection;
  readonly #name: string;

  /** Checks the shared options, and refuses any other that is not among `own`. */
  constructor(options: TopicOptions, own: readonly string[], where: string) {
    checkOptions(options, ['topic', 'client', ...own], where);
    const { topic, client } = options;
    if (typeof topic !== 'string' || !TOPIC.test(topic)) {
      throw invalidOption(
        'topic',
        "a topic's ID (3 to 255 letters, digits or -_.~+%, starting with a letter), or 'projects/PROJECT/topics/ID'",
      );
    }
    if (client !== undefined && !hasMethods(client, 'getClientConfig', 'topic')) {
      throw invalidOption('client', 'a PubSub from @google-cloud/pubsub, such as new PubSub({ projectId })');
    }
    this.client = client ?? new (pubsub().PubSub)();
    this.connection = new Connection(this.client, pubsub().v1.PublisherClient);
    this.#name = topic;
  }

  path(project: string): string {
    return this.#name.includes('/') ? this.#name : `projects/${project}/topics/${this.#name}`;
  }

  async publish(text: string, attributes: Record<string, string> = {}): Promise<void> {
    const topic = this.path((await this.connection.open()).project);
    await this.connection.call('publish', { topic, messages: [{ data: Buffer.from(text), attributes }] });
  }
}
