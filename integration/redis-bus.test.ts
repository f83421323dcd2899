import { expect, it } from 'vitest';
import { startRedis } from '../scripts/servers.mjs';
import { command, during, startApp } from './support';
import { startProxy } from './support/proxy';

/** Two processes with memory in front of one Redis. The second one's bus goes through a proxy. */
async function start() {
  const server = await during(startRedis());
  const proxy = await during(startProxy(server.port));
  const tiers = [['memory'], ['redis', server.address]];
  const apps = await Promise.all(
    [server, proxy].map(({ address }) => startApp({ tiers, bus: address, timeout: '10s' })),
  );
  const trustsMemory = async (app) => (await app.ask('call', [], 'stats')).tiers[0].available;
  const inMemory = async (app, namespace) => (await app.ask('call', [namespace], 'inspect', 'k'))[0].state;
  for (const app of apps) await expect.poll(() => trustsMemory(app)).toBe(true);
  for (const app of apps) for (const namespace of 'xy') await app.ask('load', [namespace], 'k', 'old');
  return { server, proxy, a: apps[0], b: apps[1], trustsMemory, inMemory };
}

it("drops one group from every process's memory, and keeps the other", async () => {
  const { server, a, b, inMemory } = await start();
  await command(server, 'publish', 'tidemark', 'not a message');
  await a.ask('call', [], 'invalidate', 'x');
  await expect.poll(() => inMemory(b, 'x')).toBe('invalidated');
  expect([await inMemory(a, 'x'), await inMemory(a, 'y'), await inMemory(b, 'y')]).toEqual([
    'invalidated',
    'hit',
    'hit',
  ]);
});

it('replaces a negative entry in another process', async () => {
  const { a, b } = await start();
  await b.ask('load', [], 'k', null, { negativeTtl: '1h' });
  await a.ask('call', [], 'set', 'k', 'exists');
  await expect.poll(() => b.ask('load', [], 'k', null)).toBe('exists');
});

it.each(['cut', 'frozen'])('does not serve what it missed while its subscription was %s', async (fault) => {
  const { proxy, a, b, trustsMemory, inMemory } = await start();
  const subscription = [...proxy.links].find(({ sent }) => /subscribe/i.test(sent));
  subscription.silent = true;
  await a.ask('call', [], 'invalidate', 'x');
  if (fault === 'cut') subscription.client.destroy();
  await expect.poll(() => b.ask('errors')).toEqual(['BUS_DOWN']);
  expect(await b.ask('call', ['x'], 'get', 'k')).toBeUndefined();

  await expect.poll(() => trustsMemory(b)).toBe(true);
  expect([await b.ask('load', ['x'], 'k', 'new'), await inMemory(b, 'x')]).toEqual(['new', 'hit']);
  await a.ask('call', [], 'invalidate', 'x');
  await expect.poll(() => inMemory(b, 'x')).toBe('invalidated');
});

it('counts exactly across processes with memory in front', async () => {
  const { a, b } = await start();
  const sums = await Promise.all([a.ask('count', 'n', 200), b.ask('count', 'n', 200)]);
  expect(new Set(sums.flat()).size).toBe(400);
  for (const app of [a, b]) await expect.poll(() => app.ask('call', [], 'get', 'n')).toBe(400);
});
