/** What a bus tells its subscriber. */
export interface BusListener {
  /** A message arrived. Resolves once it is applied, and never rejects. Duplicates do no harm. */
  message(text: string): Promise<void>;
  /** The subscription is confirmed: every message published from now on will arrive. */
  up(): void;
  /** The subscription has failed: messages may be lost until the next `up`. */
  down(error: unknown): void;
}

/** A publish-and-subscribe channel that tells other processes what to drop from their memory tiers. */
export interface Bus {
  /** Sends a message. Resolves once it is on its way to every subscriber. */
  publish(text: string): Promise<void>;
  /** Starts listening, and resubscribes by itself after a fault. Returns a function that stops it. */
  subscribe(listener: BusListener): () => void;
  /** Returns `undefined` if `publish` has a connection. Otherwise connects, and returns a promise for that attempt. */
  pendingConnection?(): Promise<void> | undefined;
  /** Called when `publish` timed out, so that the bus can drop a connection that may be hung. */
  reset?(): void;
  /** Closes what the bus opened. */
  close?(): Promise<void>;
}
