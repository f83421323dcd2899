// A strict bus's member list: one hash for each prefix and channel, changed only by the script below.
import { randomBytes } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import type { BusListener } from '../../src/contract/bus';
import type { Members, Membership } from '../../src/contract/membership';
import { script } from './commands';
import { ACL_REFUSAL } from './connection';
import type { Publisher } from './publish';

/** A member list expires after this long without use. The next delete then waits for one term. */
const LIST_TTL = 30 * 86_400_000;

// The replication id changes with a restart or a failover, after which the member list may be an old copy.
// PEXPIRE comes first, because a server that is out of memory lets a script continue once the script has
// written.
const runScript = script(`
local key, step, term, member, channel, text = KEYS[1], ARGV[1], tonumber(ARGV[2]), ARGV[3], ARGV[4], ARGV[5]
redis.call('PEXPIRE', key, ${LIST_TTL})
if step == 'leave' then
  redis.call('HDEL', key, member)
  return redis.call('PUBLISH', channel, text)
end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local server = string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)')
if not server then return redis.error_reply('ERR INFO shows no master_replid, so a failover would go unnoticed') end

local fields, list, found = redis.call('HGETALL', key), {}, { 0 }
for i = 1, #fields, 2 do
  local name, value = fields[i], fields[i + 1]
  local ends, own = string.match(value, '^(%d+) (%d+)$')
  if not ends then list[name] = value
  elseif tonumber(ends) <= now then redis.call('HDEL', key, name)
  else
    -- If this clock is behind the clock that wrote the term, the term would seem too long, so shorten it.
    if ends - now > tonumber(own) then redis.call('HSET', key, name, string.format('%d %d', now + own, own)) end
    found[#found + 1] = name
    found[#found + 1] = math.min(ends - now, tonumber(own))
  end
end
if list.server ~= server or tonumber(list.born) > now then
  list = { id = ARGV[6], born = now, seq = 0 }
  redis.call('HSET', key, 'server', server, 'id', list.id, 'born', now, 'seq', 0)
  redis.call('PEXPIRE', key, ${LIST_TTL})
end
if step == 'enter' then redis.call('HSET', key, member, string.format('%d %d', now + term, term)) end
if step == 'publish' then list.seq = redis.call('HINCRBY', key, 'seq', 1) end
redis.call('PUBLISH', channel, string.format('{"list":"%s","seq":%d,', list.id, list.seq) .. string.sub(text, 2))
found[1] = math.max(0, list.born + term - now)
return step == 'publish' and found or 0`);

interface MembershipOptions {
  publisher: Publisher;
  channel: string;
  term: number;
  subscribe(listener: BusListener, inbox: string): () => void;
}

export function membership(
  { publisher, channel, term, subscribe }: MembershipOptions,
  prefix: string,
  self: number,
): Membership {
  const key = `${prefix}:m|${channel}`;
  const inboxOf = (member: number): string => `${channel}:member:${member}`;
  const step = (name: string, to: string, text: string): Promise<unknown> =>
    publisher
      .runOnPrimaryOf(key, (node, once) =>
        runScript(node, [1, key, name, term, self, to, text, randomBytes(8).toString('hex')], once),
      )
      .catch(addPermissionHint);

  return {
    term,
    now: () => performance.now(),
    subscribe: (listener) => subscribe(listener, inboxOf(self)),
    async publish(text: string): Promise<Members> {
      const [unsure, ...pairs] = ((await step('publish', channel, text)) as unknown[]).map(Number);
      const terms = Array.from({ length: pairs.length / 2 }, (_, i): [number, number] => [
        pairs[2 * i],
        pairs[2 * i + 1],
      ]);
      return { terms, unsure };
    },
    renew: async (text, enter) => void (await step(enter ? 'enter' : 'echo', inboxOf(self), text)),
    leave: async (text) => void (await step('leave', channel, text)),
    send: (to, text) => publisher.send(inboxOf(to), text),
  };
}

function addPermissionHint(error: Error): never {
  const isMissing = /unknown (\w+ )?command|not allowed from script/i.test(error.message);
  if (!isMissing && !ACL_REFUSAL.test(error.message)) throw error;
  throw new Error(
    `${error.message} A strict bus runs a script that needs +info +time +hgetall +hset +hdel +hincrby +pexpire.`,
  );
}
