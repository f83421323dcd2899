// Starts Redis and two instances of service.mjs, and shows that each sees the other's writes.
//
//   npm run demo:service              then ends
//   npm run demo:service -- --serve   keeps serving until Ctrl-C
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { startRedis } from '../scripts/servers.mjs';

const redis = await startRedis();
const children = [1, 2].map(() => fork(new URL('service.mjs', import.meta.url), [redis.address, redis.dir]));
const ports = await Promise.all(children.map((child) => once(child, 'message')));
const [A, B] = ports.map(([port]) => `http://127.0.0.1:${port}/notes/greeting`);
const read = async (url) => (await fetch(url)).text();

console.log(`A: ${A}\nB: ${B}\nB reads: ${await read(B)}`);
for (const [writer, reader, note] of [
  [A, B, 'hello'],
  [B, A, 'goodbye'],
]) {
  await read(reader);
  await fetch(writer, { method: 'PUT', body: note });
  // The other instance's memory lags by the bus's delay, which is usually over before this first read.
  let seen = await read(reader);
  for (let tries = 0; seen !== note && tries < 100; tries++) seen = await read(reader);
  console.log(`${writer === A ? 'A' : 'B'} writes: ${note}\n${reader === A ? 'A' : 'B'} reads: ${seen}`);
}

if (process.argv.includes('--serve')) await once(process, 'SIGINT');
await Promise.all(
  children
    .filter((child) => child.connected)
    .map((child) => {
      child.disconnect();
      return once(child, 'exit');
    }),
);
await redis.stop();
