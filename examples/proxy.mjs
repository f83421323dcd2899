// A caching HTTP proxy for a local origin, which it also starts.
//
//   npm run demo:proxy              shows a miss, a hit, a revalidation and a purge, then ends
//   npm run demo:proxy -- --serve   keeps serving until Ctrl-C
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { createCache } from 'tidemark';
import { file } from 'tidemark/file';
import { streams } from 'tidemark/streams';

async function listen(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return server;
}

let edition = 1;
const answers = [];
const origin = await listen(({ url, headers }, response) => {
  const etag = `"${edition}"`;
  const status = url !== '/report' ? 404 : headers['if-none-match'] === etag ? 304 : 200;
  answers.push(status);
  response.writeHead(status, { etag, 'content-type': 'text/plain' });
  response.end(status === 200 ? `edition ${edition}\n`.repeat(500_000) : undefined);
});

const folder = mkdtempSync(join(tmpdir(), 'tidemark-proxy-'));
const cache = createCache({ ttl: '1m', negativeTtl: '10s', staleIfError: '1h' });
const pages = streams(cache, { hot: file(folder) }).namespace('site');

async function fetchPage(path, context) {
  const headers = context.etag ? { 'if-none-match': context.etag } : {};
  const asking = request({
    host: '127.0.0.1',
    port: origin.address().port,
    path,
    headers,
    signal: context.signal,
  });
  const [response] = await once(asking.end(), 'response');
  if (response.statusCode === 200) {
    if (response.headers.etag) context.setEtag(response.headers.etag);
    return { body: response, meta: { type: response.headers['content-type'] } };
  }
  response.resume();
  if (response.statusCode === 304) return context.notModified();
  if (response.statusCode === 404) return undefined;
  throw new Error(`The origin answered ${response.statusCode}.`);
}

const proxy = await listen(async ({ method, url }, response) => {
  try {
    if (method === 'DELETE') return await cache.invalidate('site').then(() => response.writeHead(204).end());
    if (method !== 'GET') return response.writeHead(405).end();
    const page = await pages.getOrLoad(url, (context) => fetchPage(url, context));
    if (!page) return response.writeHead(404).end();
    // If the client leaves, pipeline destroys the body, which ends the download.
    await pipeline(page.body, response.writeHead(200, { 'content-type': page.meta.type }));
  } catch {
    if (!response.headersSent) response.writeHead(502).end();
  }
});

const url = `http://127.0.0.1:${proxy.address().port}/report`;
async function show(label) {
  const body = await (await fetch(url)).text();
  console.log(
    `${label}: ${body.slice(0, 9)}, ${body.length} bytes; origin: ${answers.splice(0).join() || 'not asked'}`,
  );
}

console.log(`GET ${url}, or DELETE it to purge`);
await show('miss');
await show('hit');
await cache.namespace('site').expire('/report', 1);
while (await cache.namespace('site').has('/report')) await new Promise(setImmediate);
await show('expired');
edition++;
await fetch(url, { method: 'DELETE' });
await show('purged');

if (process.argv.includes('--serve')) await once(process, 'SIGINT');
for (const server of [proxy, origin]) server.close().closeAllConnections();
await cache.close();
rmSync(folder, { recursive: true });
