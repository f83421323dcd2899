// The storage's operations on a connected client.
import { createHash } from 'node:crypto';
import type { Redis } from 'ioredis';
import { type HintedItem, WRAP } from '../../src/contract/hints';
import type { StorageSwap } from '../../src/contract/storage';
import { putUint32 } from '../../src/util/bytes';
import { type BatchItem, keyOf, withKey } from '../sharding';

/** A swap, or with `expected: 'anything'` a plain write. */
export type Write = Omit<StorageSwap, 'expected'> &
  Pick<HintedItem, typeof WRAP> & { expected: StorageSwap['expected'] | 'anything' };

const ANYTHING = 0;
const ABSENT = 1;
const STARTS_WITH = 2;
const WRAPS = 3;
const DELETES = 4;
/**
 * Copying old values blocks the server, and a call's timeout cannot allow for values that the client has not seen.
 * So a script puts this many bytes into leases at most, and the other keys read as misses until their sets end. It still
 * reads the value that passes the limit, because the permissions that the manual lists do not include STRLEN.
 */
const MAX_WRAPPED_BYTES = 2 ** 21;
const MAX_HEADER_BYTES = 26;

// All writes travel in one argument, which ioredis sends much faster than many small buffers. Each write holds
// its kind, two lengths, the TTL as digits ended by NUL (no digits for no TTL), the expected bytes and the
// value. For a write with the `WRAP` hint, the expected bytes are the hint's `start` followed by its four-byte
// `end`.
const runWrites = script(`
local call, tryCall, sub, unpackWrite = redis.call, redis.pcall, string.sub, struct.unpack
local writes, at, won, bytesRead = ARGV[1], 1, {}, 0

local function set(key, value, ttl, ...)
  if ttl == '' then return call('SET', key, value, ...) end
  return call('SET', key, value, 'PX', ttl, ...)
end

local function wrap(key, lease, bounds)
  local stored = bytesRead < ${MAX_WRAPPED_BYTES} and tryCall('GET', key)
  if type(stored) ~= 'string' then return lease end
  bytesRead = bytesRead + #stored
  if bytesRead > ${MAX_WRAPPED_BYTES} or sub(stored, 1, #bounds - 4) ~= sub(bounds, 1, -5) then return lease end
  return sub(lease, 1, -5) .. stored .. sub(bounds, -4)
end

for i, key in ipairs(KEYS) do
  local kind, expectedLength, valueLength, ttl, expectedAt = unpackWrite('<BI4I4s', writes, at)
  local valueAt = expectedAt + expectedLength
  at = valueAt + valueLength
  local expected, value = sub(writes, expectedAt, valueAt - 1), sub(writes, valueAt, at - 1)
  local test, ok = kind % ${DELETES}, true
  if test == ${STARTS_WITH} then
    local stored = call('GET', key)
    ok = stored and sub(stored, 1, #expected) == expected
  end
  if ok and kind >= ${DELETES} then
    if test == ${ABSENT} then ok = not call('GET', key) else call('DEL', key) end
  elseif test == ${ABSENT} then
    -- A key of another type reads as absent, so it is overwritten as if it were absent.
    ok = set(key, value, ttl, 'NX') or (type(tryCall('GET', key)) == 'table' and set(key, value, ttl))
  elseif ok then
    set(key, test == ${WRAPS} and wrap(key, value, expected) or value, ttl)
  end
  won[i] = ok and '1' or '0'
end
return table.concat(won)`);

/** Returns a function that runs a Lua script by its hash, or by its source if `once` forbids a second command. */
export function script(
  source: string,
): (client: Redis, args: (string | number | Buffer)[], once?: boolean) => Promise<unknown> {
  const sha = createHash('sha1').update(source).digest('hex');
  return (client, args, once) => {
    const sendSource = (): Promise<unknown> => client.call('eval', [source, ...args]);
    if (once) return sendSource();
    // After NOSCRIPT the script has not run, so sending its source cannot apply a write twice.
    return client
      .call('evalsha', [sha, ...args])
      .catch((error: Error) => (error.message.startsWith('NOSCRIPT') ? sendSource() : Promise.reject(error)));
  };
}

/** True for an error reply that the command would get again. A server that is busy or loading will answer later. */
export function isRefusal(error: Error): boolean {
  return error.name === 'ReplyError' && !/^(BUSY|LOADING)/.test(error.message);
}

/** Resolves with the reply, or with `undefined` if an ACL, a proxy or a managed server refuses the command. */
export async function unlessRefused<T>(answer: Promise<T>): Promise<T | undefined> {
  try {
    return await answer;
  } catch (error) {
    if (!isRefusal(error as Error)) throw error;
    return undefined;
  }
}

/** Sends one command for the items, and returns a result for each. `once` forbids a second command, as after ASKING. */
export type BatchCommand<In, Out> = (client: Redis, items: readonly In[], once?: boolean) => Promise<Out[]>;

/** Sends a command for each item, for keys that cannot share one. Corking joins the commands into one socket write. */
export function sendOnePerItem<In, Out>(
  client: Redis,
  items: readonly In[],
  run: (item: In) => Promise<Out[]>,
): Promise<Out[]> {
  const socket = client.stream;
  socket.cork();
  try {
    return Promise.all(items.map(run)).then((results) => results.map(([result]) => result));
  } finally {
    socket.uncork();
  }
}

/** Hashes a long key. twemproxy closes the connection if a key exceeds its buffer, which may be only 512 bytes. */
export function shortenKey<In extends BatchItem>(item: In): In {
  const key = keyOf(item);
  if (Buffer.byteLength(key) <= 400) return item;
  // The start of the key is kept, so that an ACL's key pattern still matches.
  return withKey(item, `${key.slice(0, 80)}#${createHash('sha256').update(key).digest('base64url')}`);
}

export function get(client: Redis, keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
  return client.mgetBuffer(keys as string[]).then((values: (Uint8Array | null | undefined)[]) => {
    for (let i = 0; i < values.length; i++) values[i] ??= undefined;
    return values as (Uint8Array | undefined)[];
  });
}

export async function remove(client: Redis, keys: readonly string[]): Promise<never[]> {
  await client.del(keys as string[]);
  return [];
}

export function write(client: Redis, writes: readonly Write[], once?: boolean): Promise<boolean[]> {
  const args = [writes.length, ...writes.map(keyOf), pack(writes)];
  // The script answers with one digit for each write: 1 if the write took place.
  return runWrites(client, args, once).then((digits) => writes.map((_, i) => (digits as string)[i] === '1'));
}

/** A key for the storage's own use, with the prefix of `key`, so an ACL allows it. The cache escapes `#` in its keys. */
export function markerOf(key: string, purpose: string): string {
  return `${key.split('|', 1)[0]}|#${purpose}`;
}

/** Sockets on which CLUSTER INFO is not allowed. Asking again would only fill the server's ACL log. */
const withoutClusterInfo = new WeakSet<object>();

/** Rejects if the node reports that its cluster is down, which PING does not show. Resolves with its report, if any. */
export async function checkCluster(node: Redis): Promise<string | undefined> {
  const socket = node.stream;
  if (withoutClusterInfo.has(socket)) return undefined;
  const info = await unlessRefused(node.cluster('INFO'));
  if (info === undefined) withoutClusterInfo.add(socket);
  if (info?.includes('cluster_state:fail'))
    throw new Error('CLUSTERDOWN The node reports that its cluster is down.');
  return info;
}

/** The bytes that the script compares with the stored value. */
function expectedBytes({ expected, [WRAP]: wrap }: Write): Uint8Array | undefined {
  return expected === 'anything' ? wrap && Uint8Array.of(...wrap.start, ...wrap.end) : expected;
}

function pack(writes: readonly Write[]): Buffer {
  let size = 0;
  for (const item of writes)
    size += MAX_HEADER_BYTES + (expectedBytes(item)?.length ?? 0) + (item.value?.length ?? 0);
  const bytes = Buffer.allocUnsafe(size);
  let at = 0;
  for (const item of writes) {
    const { expected, value, ttl } = item;
    const start = expectedBytes(item);
    bytes[at] =
      (item[WRAP] ? WRAPS : start ? STARTS_WITH : expected ? ANYTHING : ABSENT) + (value ? 0 : DELETES);
    at = putUint32(bytes, at + 1, start?.length ?? 0);
    at = putUint32(bytes, at, value?.length ?? 0);
    const digits = ttl <= Number.MAX_SAFE_INTEGER ? `${Math.max(1, Math.ceil(ttl))}\0` : '\0';
    for (let i = 0; i < digits.length; i++) bytes[at++] = digits.charCodeAt(i);
    if (start) bytes.set(start, at);
    at += start?.length ?? 0;
    if (value) bytes.set(value, at);
    at += value?.length ?? 0;
  }
  return bytes.subarray(0, at);
}

/** One page of one node's keys, and the cursor of the next. ioredis leaves `keyPrefix` out of patterns. */
export async function scan(node: Redis, prefix: string, cursor: string): Promise<[string, string[]]> {
  const keyPrefix = node.options.keyPrefix ?? '';
  const pattern = `${(keyPrefix + prefix).replace(/[\\*?[\]]/g, '\\$&')}*`;
  const [next, keys] = await node.scan(cursor, 'MATCH', pattern, 'COUNT', 1000);
  return [next, keys.map((key) => key.slice(keyPrefix.length))];
}
