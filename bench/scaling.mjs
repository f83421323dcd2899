// How time and memory grow with keys, batch size, value size and the size of an invalidated group.
import { Redis } from 'ioredis6';
import { startRedis } from '../scripts/servers.mjs';
import { built } from './contenders.mjs';
import { figure, median, row, table } from './support.mjs';

const { createCache, memory, msgpack } = built('tidemark');
const { redis } = built('tidemark/redis');

const items = (count) => Array.from({ length: count }, (_, id) => ({ key: `user:${id}`, value: row(id) }));

async function time(run) {
  const start = performance.now();
  await run();
  return performance.now() - start;
}

async function medianOf(times, measure) {
  const samples = [];
  for (let i = 0; i < times; i++) samples.push(await measure());
  return median(samples);
}

async function heap() {
  await new Promise((resolve) => setTimeout(resolve, 1000));
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

async function inMemory(count) {
  const cache = createCache({ storage: memory({ maxBytes: 2 ** 30 }) });
  const group = cache.namespace('users', 'tenant:7');
  const before = await heap();
  for (let id = 0; id < count; id++) await group.set(`user:${id}`, row(id));
  const stored = (await heap()) - before;
  for (let id = 0; id < count; id++) await group.get(`user:${id}`);
  const read = (await heap()) - before;
  const counted = cache.stats().bytes;
  await cache.close();
  return { stored, read, counted };
}

export async function scaling() {
  const server = await startRedis();
  const admin = new Redis(server.port, '127.0.0.1');
  const cache = createCache({ storage: redis(server.address), timeout: '5s' });
  const group = cache.namespace('users', 'tenant:7');

  async function invalidations(counts) {
    const samples = counts.map(() => []);
    for (const count of counts) await cache.namespace(`of ${count}`).setMany(items(count));
    // The entries stay in Redis. A read before each sample mints a version for it to delete.
    for (let sample = 0; sample < 501; sample++) {
      for (const [i, count] of counts.entries()) {
        if (sample > 0) await cache.namespace(`of ${count}`).get('user:0');
        await admin.config('RESETSTAT');
        samples[i].push(await time(() => cache.invalidate(`of ${count}`)));
        const commands = (await admin.info('commandstats')).match(
          /(?<=cmdstat_)(?!config|info)\w+:calls=\d+/g,
        );
        if (`${commands}` !== 'del:calls=1') throw new Error(`An invalidation took ${commands}`);
      }
    }
    return samples.map(median);
  }
  async function batch(count) {
    const all = items(count);
    const keys = all.map(({ key }) => key);
    const write = await medianOf(5, () => time(() => group.setMany(all)));
    return [write, await medianOf(5, () => time(() => group.getMany(keys)))];
  }
  function value(size) {
    const text = 'x'.repeat(size);
    return medianOf(15, () => time(() => group.set('large', text).then(() => group.get('large'))));
  }

  const line = (what, small, large, unit) => [
    what,
    `${figure(small)} ${unit}`,
    `${figure(large)} ${unit}`,
    `${(large / small).toFixed(1)}×`,
  ];
  const rows = [
    line(
      'Invalidating a group on Redis, with one DEL: 10 and 100,000 entries',
      ...(await invalidations([10, 100_000])),
      'ms',
    ),
  ];
  const [small, large] = [await batch(10_000), await batch(100_000)];
  rows.push(line('setMany on Redis: 10,000 and 100,000 keys', small[0], large[0], 'ms'));
  rows.push(line('getMany on Redis: 10,000 and 100,000 keys', small[1], large[1], 'ms'));
  rows.push(line('set and get on Redis: 100 kB and 1 MB', await value(1e5), await value(1e6), 'ms'));
  rows.push(line('set and get on Redis: 1 MB and 10 MB', await value(1e6), await value(1e7), 'ms'));
  const [{ size }] = await group.inspect('user:1000');
  admin.disconnect();
  await cache.close();
  await server.stop();

  const [few, many] = [await inMemory(10_000), await inMemory(100_000)];
  rows.push(
    line(
      'Heap of `memory()`: 10,000 and 100,000 entries',
      few.stored / 2 ** 20,
      many.stored / 2 ** 20,
      'MiB',
    ),
  );
  const payload = msgpack().encode(row(1000)).length;
  const each = (bytes) => Math.round(bytes / 100_000);
  const overhead = [
    ['The encoded row', payload],
    ['Added in storage, with two namespaces', size - payload],
    ['Heap in `memory()` once stored, all told', each(many.stored)],
    ['Heap in `memory()` once read, with its decoded copy', each(many.read)],
    ['Counted against `maxBytes` once read', each(many.counted)],
  ];
  return {
    text: `${table(['Measure', 'Small', 'Large', 'Ratio'], rows)}\n\n${table(['Per entry', 'Bytes'], overhead)}`,
  };
}
