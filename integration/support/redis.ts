import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { freePort, startRedis, startServer } from '../../scripts/servers.mjs';
import { failure } from '../../test/support';
import { command, during } from '.';

const SYNC_AT_ONCE = ['--repl-diskless-sync-delay', 0];
// Without the primary's pings, only a write moves the replication offset.
const QUIET = ['--repl-ping-replica-period', 3600];

export const infoField = async (server, name) =>
  new RegExp(`^${name}:(.*)`, 'm').exec(await command(server, 'info', 'everything'))?.[1];

export const offsetOf = async (server) => Number(await infoField(server, 'master_repl_offset'));

/** Closes every connection to the server, as its idle timeout does. A subscriber's is exempt from that. */
export const closeIdle = (server) => command(server, 'client', 'kill', 'type', 'normal');

/** Adds the user "app" with the rules in the manual, and returns its login. */
export async function addManualUser(servers, keyPrefix = '') {
  const [, rules] = /^ACL SETUSER app on >\S+ (.*)$/m.exec(readFileSync('docs/reference/redis.md', 'utf8'));
  const words = rules.replace('~', `~${keyPrefix}`).split(' ');
  for (const server of servers) await command(server, 'acl', 'setuser', 'app', 'on', '>secret', ...words);
  return { username: 'app', password: 'secret' };
}

const inSync = (replica) => expect.poll(() => infoField(replica, 'master_link_status')).toBe('up');

export async function startPair() {
  const primary = await during(startRedis(...SYNC_AT_ONCE, ...QUIET));
  const replica = await during(startRedis(...SYNC_AT_ONCE, '--replicaof', '127.0.0.1', primary.port));
  await inSync(replica);
  return { primary, replica };
}

/** A cluster for one test, which may change its shape. `spares` are members without slots. */
export async function startCluster({
  primaries: size = 2,
  replicated = false,
  spares = 0,
  extra = [],
  keep = during,
} = {}) {
  async function startNode() {
    const busPort = await freePort();
    const flags = [
      '--cluster-enabled',
      'yes',
      '--cluster-announce-ip',
      '127.0.0.1',
      '--cluster-port',
      busPort,
    ];
    const node = await keep(startRedis(...flags, ...SYNC_AT_ONCE, ...QUIET, ...extra));
    return Object.assign(node, { busPort, id: await command(node, 'cluster', 'myid') });
  }
  const nodes = await Promise.all(Array.from({ length: size * (replicated ? 2 : 1) + spares }, startNode));
  const primaries = nodes.slice(0, size);
  const replicas = nodes.slice(size, nodes.length - spares);
  const share = Math.ceil(16_384 / size);
  for (const [i, node] of nodes.entries()) {
    await command(node, 'cluster', 'set-config-epoch', i + 1);
    if (i < size)
      await command(node, 'cluster', 'addslotsrange', i * share, Math.min(16_384, (i + 1) * share) - 1);
  }
  for (const [i, node] of nodes.entries())
    for (const other of nodes.slice(0, i))
      await command(node, 'cluster', 'meet', '127.0.0.1', other.port, other.busPort);
  for (const node of nodes) {
    await expect.poll(() => command(node, 'cluster', 'info')).toContain('cluster_state:ok');
    for (const { id } of nodes) await expect.poll(() => command(node, 'cluster', 'nodes')).toContain(id);
  }
  for (const [i, replica] of replicas.entries())
    await command(replica, 'cluster', 'replicate', primaries[i].id);
  for (const replica of replicas) await inSync(replica);
  // A node leaves out of its slot map a replica that it has not seen replicate anything.
  for (const primary of replicated ? primaries : []) await command(primary, 'flushall');
  for (const node of nodes)
    for (const { id } of replicas)
      await expect.poll(async () => (await command(node, 'cluster', 'slots')).flat(2)).toContain(id);

  return {
    nodes,
    primaries,
    replicas,
    spares: nodes.slice(nodes.length - spares),
    target: { cluster: primaries.map((node) => node.address) },
    /** Moves the slot of `key` with its keys, and returns the step that hands the slot over. */
    async migrate(key, from, to) {
      const slot = await command(from, 'cluster', 'keyslot', key);
      await command(to, 'cluster', 'setslot', slot, 'importing', from.id);
      await command(from, 'cluster', 'setslot', slot, 'migrating', to.id);
      const held = await command(from, 'cluster', 'getkeysinslot', slot, 1000);
      await command(from, 'migrate', '127.0.0.1', to.port, '', 0, 5000, 'keys', ...held);
      return async () => {
        for (const node of new Set([to, from, ...primaries]))
          await command(node, 'cluster', 'setslot', slot, 'node', to.id);
      };
    },
    /** Swaps the roles of a primary and its replica. Both keep their connections. */
    async failOver(index) {
      const { id } = replicas[index];
      await command(replicas[index], 'cluster', 'failover');
      for (const node of nodes)
        await expect
          .poll(async () => (await command(node, 'cluster', 'slots')).map((range) => range[2][2]))
          .toContain(id);
      await inSync(primaries[index]);
    },
  };
}

/** A primary and its replica, watched by one sentinel. */
export async function startSentinel() {
  const primary = await during(startRedis('--repl-diskless-sync-delay', 0));
  const replica = await during(startRedis('--replicaof', '127.0.0.1', primary.port));
  await expect.poll(() => command(replica, 'info', 'replication')).toContain('master_link_status:up');
  const sentinel = await during(
    startServer({
      command: 'redis-server',
      ready: /\+slave/,
      args(port, dir) {
        const watch = [
          `monitor main 127.0.0.1 ${primary.port} 1`,
          'down-after-milliseconds main 1500',
          'failover-timeout main 2000',
        ];
        writeFileSync(
          join(dir, 'conf'),
          [`port ${port}`, 'bind 127.0.0.1', ...watch.map((line) => `sentinel ${line}`)].join('\n'),
        );
        return ['conf', '--sentinel'];
      },
    }),
  );
  return { primary, replica, sentinel, target: { sentinels: [sentinel.address], name: 'main' } };
}

/** Waits until a `set` of `key` through the cache lands on that server. */
export async function writesReach(cache, server, key) {
  const lands = () =>
    failure(() => cache.set(key, 1)).then(() => command(server, 'exists', `tidemark:k|${key}`));
  await expect.poll(lands).toBe(1);
}
