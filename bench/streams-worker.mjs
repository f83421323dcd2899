// Passes a large object through the cache, in a process of its own so that its memory can be told apart.
import { randomBytes } from 'node:crypto';
import { createReadStream, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { built } from './contenders.mjs';
import { serve } from './support.mjs';

const { createCache } = built('tidemark');
const { file } = built('tidemark/file');
const { streams } = built('tidemark/streams');

const CHUNK = randomBytes(65_536);
const SIZE = 2 ** 30;

// Sampled, since a child's maxRSS starts at its parent's.
let peak = 0;
let watching = true;

function* chunks() {
  for (let sent = 0; sent < SIZE; sent += CHUNK.length) yield Buffer.from(CHUNK);
}

async function drain(open) {
  const start = performance.now();
  let size = 0;
  for await (const chunk of await open()) {
    size += chunk.length;
    if (watching) peak = Math.max(peak, process.memoryUsage.rss());
  }
  if (size < SIZE) throw new Error(`Only ${size} bytes arrived.`);
  return size / 2 ** 20 / ((performance.now() - start) / 1000);
}

serve({
  async measure(folder, rounds) {
    const cache = createCache();
    const objects = streams(cache, { hot: file(folder, { maxBytes: 2 * SIZE }) });
    const read = async () =>
      (await objects.getOrLoad('k', () => ({ body: Readable.from(chunks(), { objectMode: false }) }))).body;
    const before = process.memoryUsage.rss();
    const added = () => (peak - before) / 2 ** 20;

    const miss = await drain(read);
    const addedByMiss = added();
    await drain(read);
    const addedByBoth = added();
    watching = false;
    const path = readdirSync(folder, { recursive: true })
      .map((name) => join(folder, name))
      .find((name) => statSync(name).size > SIZE);
    const [hits, plain] = [[], []];
    for (let round = 0; round < rounds; round++) {
      hits.push(await drain(read));
      plain.push(await drain(() => createReadStream(path)));
    }
    if (cache.stats().loads !== 1) throw new Error('A hit went to the origin.');
    return { miss, addedByMiss, addedByBoth, hits, plain };
  },
});
