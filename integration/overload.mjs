// Four processes offer three memcached servers twice what they can take for a minute, and one freezes half-way.
// Fails on a stale read, a breaker that opens on a healthy server, or memory that goes on growing.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { child, table } from '../bench/support.mjs';
import { startMemcached } from '../scripts/servers.mjs';
import { checkHistory } from '../test/support/history.mjs';

const MINUTE = 60_000;
/** On a small machine the clients would give out before a server does, so each server's replies are paced. */
const BYTES_PER_MS = 2000;
let paced = false;

async function pace({ port }) {
  const links = new Set();
  const listener = createServer((client) => {
    const upstream = connect(port, '127.0.0.1');
    const link = { client, upstream };
    links.add(link);
    client.pipe(upstream);
    upstream.on('readable', () => paced || forward(link, Infinity));
    for (const socket of [client, upstream]) {
      socket.setNoDelay(true).on('error', () => {});
      socket.on('close', () => links.delete(link) && [client, upstream].map((each) => each.destroy()));
    }
  });
  function forward({ client, upstream }, most) {
    for (let left = most, data; left > 0; left -= data.length) {
      data = upstream.read(Math.min(left, upstream.readableLength) || undefined);
      if (!data) return;
      client.write(data);
    }
  }
  let last = performance.now();
  setInterval(() => {
    const busy = [...links].filter(({ upstream }) => upstream.readableLength > 0);
    const share = Math.ceil(((performance.now() - last) * BYTES_PER_MS) / busy.length);
    last = performance.now();
    for (const link of busy) forward(link, share);
  }, 5).unref();
  await once(listener.listen(0, '127.0.0.1').unref(), 'listening');
  return `127.0.0.1:${listener.address().port}`;
}

const servers = await Promise.all([1, 2, 3].map(() => startMemcached()));
const addresses = await Promise.all(servers.map(pace));
const apps = [1, 2, 3, 4].map(() => child('../integration/support/overload-app.mjs'));
const all = (...call) => Promise.all(apps.map((ask) => ask(...call)));
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

await Promise.all(apps.map((ask, i) => ask('start', i + 1, addresses)));
await apps[0]('warm');
paced = true;
const capacity = sum(await all('saturate', 5000));
const [offered] = await Promise.all([
  all('offer', (2 * capacity) / apps.length, MINUTE),
  sleep(MINUTE / 2).then(servers[0].freeze),
]);
servers[0].thaw();
const recovery = await all('recover');
const reports = await all('report');
await Promise.all([...apps.map((ask) => ask.end()), ...servers.map((server) => server.stop())]);

const stages = offered[0].samples.map((_, i) => offered.map(({ samples }) => samples[i]));
const memory = stages.map((stage) => Math.round(Math.max(...stage.map((each) => each.memory)) / 2 ** 20));
const stale = checkHistory(reports.map(({ history }) => history));
const wronglyOpened = reports.flatMap(({ opened }) => opened).filter((server) => server !== addresses[0]);
const total = (read) => sum(reports.map(read));
const seconds = (part) => `${(Math.max(...recovery.map((times) => times[part])) / 1000).toFixed(1)} s`;
console.log(
  table(
    ['Measure', 'Result'],
    [
      [
        'Reads a second: what the servers take, and what was offered',
        `${Math.round(capacity)}, ${Math.round(sum(offered.map(({ reads }) => reads)) / 60)}`,
      ],
      [
        'Loader calls a second, in each ten seconds',
        stages.map((stage) => Math.round(sum(stage.map(({ loads }) => loads)) / 10)).join(', '),
      ],
      ['Memory of the largest process in MiB, each ten seconds', memory.join(', ')],
      [
        'Deletes that resolved, and that rejected',
        `${total(({ deletes }) => deletes.resolved)}, ${total(({ deletes }) => deletes.rejected)}`,
      ],
      ['The slowest delete', `${Math.round(Math.max(...reports.map(({ deletes }) => deletes.slowest)))} ms`],
      ['From the thaw until every server is in use and no delete awaits a retry', seconds(0)],
      ['From the end of the load until every read is answered', seconds(1)],
      ['Stale reads', `${stale.length} of ${total(({ history }) => history.reads.length)} checked`],
      ['Breakers that opened on a healthy server', wronglyOpened.length],
    ],
  ),
);
const flat = Math.max(...memory.slice(3)) <= Math.max(...memory.slice(0, 3)) * 1.25;
if (stale.length > 0 || wronglyOpened.length > 0 || !flat || recovery.flat().includes(-1))
  process.exitCode = 1;
