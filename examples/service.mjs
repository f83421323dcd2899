// One instance of a small HTTP service, with memory in front of Redis. two-instances.mjs runs a pair.
//
//   GET /notes/:name    reads a note through the cache
//   PUT /notes/:name    writes it, and deletes the cached copy in every instance
import { readFile, rename, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { chain, createCache, memory } from 'tidemark';
import { redis, redisBus } from 'tidemark/redis';

const [url, folder] = process.argv.slice(2);
const cache = createCache({ storage: chain(memory(), redis(url)), bus: redisBus(url), negativeTtl: '1m' });
const notes = cache.namespace('notes');
let writes = 0;

// A folder stands in for the database.
async function load(name) {
  try {
    return await readFile(join(folder, name), 'utf8');
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
  }
}

async function handle(request) {
  const [, name] = /^\/notes\/(\w{1,64})$/.exec(request.url) ?? [];
  if (!name) return [404, 'Use /notes/:name'];
  if (request.method === 'PUT') {
    const draft = join(folder, `.${process.pid}.${writes++}`);
    await writeFile(draft, await text(request));
    await rename(draft, join(folder, name));
    await notes.delete(name);
    return [200, 'saved'];
  }
  const note = await notes.getOrLoad(name, () => load(name));
  return note === undefined ? [404, 'no such note'] : [200, note];
}

const server = createServer(async (request, response) => {
  const [status, body] = await handle(request).catch((error) => [503, error.message]);
  response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8' }).end(body);
});
await cache.ping();
server.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('disconnect', () => {
  server.close();
  void cache.close();
});
