// The storage's operations on a connected client.
import { createHash } from 'node:crypto';
import type { Redis } from 'ioredis';
import type { StorageSwap } from '../../src/contract/storage';
import { type Client, isCluster } from './client';

/** A swap, or with `expected: 'anything'` a plain write. */
export type Write = Omit<StorageSwap, 'expected'> & { expected: StorageSwap['expected'] | 'anything' };

const ANYTHING = 0;
const ABSENT = 1;
const STARTS_WITH = 2;
const DELETES = 4;
const HEAD = 17;

// All writes travel in one argument, which ioredis sends much faster than many small buffers.
// Each is: kind, TTL (0 for none), the lengths of the expected bytes and the value, then those two.
const SCRIPT = `
local writes, at, won = ARGV[1], 1, {}
for i, key in ipairs(KEYS) do
  local kind, ttl, expectedLength, valueLength = struct.unpack('<BdI4I4', writes, at)
  local valueAt = at + ${HEAD} + expectedLength
  local test, ok = kind % ${DELETES}, true
  if test == ${ABSENT} then
    ok = redis.call('EXISTS', key) == 0
  elseif test == ${STARTS_WITH} then
    local stored = redis.call('GET', key)
    ok = stored and string.sub(stored, 1, expectedLength) == string.sub(writes, at + ${HEAD}, valueAt - 1)
  end
  at = valueAt + valueLength
  if ok and kind >= ${DELETES} then
    redis.call('DEL', key)
  elseif ok and ttl == 0 then
    redis.call('SET', key, string.sub(writes, valueAt, at - 1))
  elseif ok then
    redis.call('SET', key, string.sub(writes, valueAt, at - 1), 'PX', string.format('%.0f', ttl))
  end
  won[i] = ok and '1' or '0'
end
return table.concat(won)`;
const SCRIPT_SHA = createHash('sha1').update(SCRIPT).digest('hex');

export function primaries(client: Client): Redis[] {
  return isCluster(client) ? client.nodes('master') : [client];
}

/**
 * One command for all items, or on a cluster one for each, since keys of different slots cannot share
 * a command. Corking makes those a single write per node.
 */
function batched<In, Out>(
  client: Client,
  items: readonly In[],
  run: (items: readonly In[]) => Promise<Out[]>,
): Promise<Out[]> {
  if (items.length === 0) return Promise.resolve([]);
  if (!isCluster(client)) return run(items);
  const sockets = primaries(client).map((node) => node.stream);
  for (const socket of sockets) socket?.cork();
  try {
    return Promise.all(items.map((item) => run([item]))).then((results) => results.map(([result]) => result));
  } finally {
    for (const socket of sockets) socket?.uncork();
  }
}

export async function get(client: Client, keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
  const values = await batched(client, keys, (some) => client.mgetBuffer(some as string[]));
  return values.map((value) => value ?? undefined);
}

export async function remove(client: Client, keys: readonly string[]): Promise<void> {
  await batched(client, keys, async (some) => [await client.del(some as string[])]);
}

export function write(client: Client, writes: readonly Write[]): Promise<boolean[]> {
  return batched(client, writes, async (some) => {
    const args = [some.length, ...some.map(({ key }) => key), pack(some)];
    let won: unknown;
    try {
      won = await client.call('evalsha', [SCRIPT_SHA, ...args]);
    } catch (error) {
      // The script did not run, so this is no replay.
      if (!(error as Error).message.startsWith('NOSCRIPT')) throw error;
      won = await client.call('eval', [SCRIPT, ...args]);
    }
    return some.map((_, i) => (won as string)[i] === '1');
  });
}

function pack(writes: readonly Write[]): Buffer {
  const startOf = ({ expected }: Write): Uint8Array | undefined =>
    expected === 'anything' ? undefined : expected;
  let size = 0;
  for (const item of writes) size += HEAD + (startOf(item)?.length ?? 0) + (item.value?.length ?? 0);
  const bytes = Buffer.allocUnsafe(size);
  let at = 0;
  for (const item of writes) {
    const { expected, value, ttl } = item;
    const start = startOf(item);
    bytes[at] = (start ? STARTS_WITH : expected ? ANYTHING : ABSENT) + (value ? 0 : DELETES);
    bytes.writeDoubleLE(ttl > Number.MAX_SAFE_INTEGER ? 0 : Math.max(1, Math.ceil(ttl)), at + 1);
    bytes.writeUInt32LE(start?.length ?? 0, at + 9);
    bytes.writeUInt32LE(value?.length ?? 0, at + 13);
    at += HEAD;
    if (start) bytes.set(start, at);
    at += start?.length ?? 0;
    if (value) bytes.set(value, at);
    at += value?.length ?? 0;
  }
  return bytes;
}

/** One page of one node's keys, and the cursor of the next. ioredis leaves `keyPrefix` out of patterns. */
export async function scan(
  client: Client,
  node: Redis,
  prefix: string,
  cursor: string,
): Promise<[string, string[]]> {
  const own = client.options.keyPrefix ?? '';
  const pattern = `${(own + prefix).replace(/[\\*?[\]]/g, '\\$&')}*`;
  const [next, keys] = await node.scan(cursor, 'MATCH', pattern, 'COUNT', 1000);
  return [next, keys.map((key) => key.slice(own.length))];
}
