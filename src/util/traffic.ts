import type { Socket } from 'node:net';

/** The private part of a socket. Under TLS, `_parent` is the TCP connection. */
interface Handle {
  writeQueueSize?: number;
  _parent?: Handle;
}

/**
 * A storage's `serverProgress` for one socket: the bytes received, minus the bytes of a large write that the operating
 * system has not yet accepted. Small writes do not count, because the operating system accepts those even when the
 * server is frozen.
 */
export function socketProgress(socket: Socket | undefined): number {
  const handle = (socket as { _handle?: Handle } | undefined)?._handle;
  // TLS counts the whole of a write as unsent until its last byte has gone.
  const unsent = (handle?._parent ?? handle)?.writeQueueSize ?? 0;
  return (socket?.bytesRead ?? 0) - unsent;
}
