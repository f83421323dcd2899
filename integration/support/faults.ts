import { expect, it } from 'vitest';
import { coded, failure, open } from '../../test/support';
import { cachingResumes, during, startApp } from '.';
import { startProxy } from './proxy';

/** What every network storage must survive. `connect` takes an address. */
export function faultSuite(kind, start, connect) {
  it.each([
    ['is killed', (server) => server.kill(), (server) => server.start()],
    ['is frozen', (server) => server.freeze(), (server) => server.thaw()],
  ])('reaches the loader while the server %s, and caches again afterwards', async (_, harm, mend) => {
    const server = await during(start());
    const cache = open({ storage: connect(server.address), timeout: '300ms' });
    await cachingResumes(cache);
    await cache.set('k', 'old');
    await harm(server);
    expect(await cache.getOrLoad('k', () => 'loaded')).toBe('loaded');
    expect((await failure(() => cache.delete('k'))).tiers).toEqual([kind]);
    await mend(server);
    await cachingResumes(cache);
    await expect.poll(() => cache.stats().pendingInvalidations).toBe(0);
    expect(await cache.get('k')).toBeUndefined();
  });

  it('starts while the server is down', async () => {
    const server = await during(start());
    await server.kill();
    const cache = open({ storage: connect(server.address) });
    expect([await cache.getOrLoad('k', () => 1), cache.errors]).toEqual([
      1,
      [coded('TIER_FAILED', /ECONNREFUSED/)],
    ]);
    await server.start();
    await cachingResumes(cache);
  });

  it.each(['reset', 'fin'])('returns no wrong value after a %s in mid-response', async (mode) => {
    const proxy = await during(startProxy((await during(start())).port));
    const cache = open({ storage: connect(proxy.address) });
    const values = [...'abc'].map((letter) => letter.repeat(5000));
    await cache.setMany(values.map((value) => ({ key: value[0], value })));
    proxy.mode = mode;
    expect(await cache.getMany([...'abc'])).toEqual([undefined, undefined, undefined]);
    await expect.poll(() => cache.getMany([...'abc'])).toEqual(values);
    expect(cache.errors.map(({ code }) => code)).not.toContain('UNREADABLE_ENTRY');
  });

  it('does not replay a write whose answer was lost', async () => {
    const server = await during(start());
    const proxy = await during(startProxy(server.port));
    const [flaky, direct] = [connect(proxy.address), connect(server.address)];
    await flaky.ping();
    await flaky.setMany([{ key: 'warm-up', value: Buffer.of(0), ttl: 60_000 }]);
    proxy.mode = 'silent';
    const writing = failure(() => flaky.setMany([{ key: 'k', value: Buffer.of(1), ttl: 60_000 }]));
    await expect.poll(() => direct.getMany(['k'])).toEqual([Buffer.of(1)]);
    await direct.deleteMany(['k']);
    for (const { client } of proxy.links) client.destroy();
    proxy.mode = 'pass';
    expect(await writing).toBeInstanceOf(Error);
    await expect.poll(() => flaky.getMany(['k'])).toEqual([undefined]);
    await Promise.all([flaky.close(), direct.close()]);
    await expect(flaky.getMany(['k'])).rejects.toThrow(/close/);
  });

  it('does not take a long synchronous pause for an outage', async () => {
    const server = await during(start());
    const cache = open({ storage: connect(server.address), timeout: '500ms' });
    await cachingResumes(cache);
    const before = cache.stats().tierErrors;
    const setting = cache.set('k', 1);
    await new Promise((resolve) => process.nextTick(resolve));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200);
    await setting;
    expect([await cache.get('k'), cache.stats().tierErrors]).toEqual([1, before]);
  });

  it.each(['healthy', 'frozen', 'dead'])(
    'lets the process end after close, with the server %s',
    async (state) => {
      const server = await during(start());
      const bus = kind === 'redis' ? server.address : undefined;
      const app = await startApp({
        tiers: [['memory'], [kind, server.address]],
        bus,
        keyLock: { timeout: '1h' },
      });
      await app.ask('call', [], 'get', 'locked');
      if (state === 'frozen') server.freeze();
      if (state === 'dead') await server.kill();
      await failure(() => app.ask('call', [], 'delete', 'k'));
      expect(await app.close()).toBe(0);
    },
  );

  it('takes over the lease of a killed process', async () => {
    const server = await during(start());
    const app = await startApp({ tiers: [[kind, server.address]], timeout: '10s' });
    await app.ask('hold', 'k');
    app.child.kill('SIGKILL');
    const cache = open({ storage: connect(server.address), loadTimeout: Infinity });
    expect((await cache.inspect('k'))[0].state).toBe('loading');
    expect([await cache.getOrLoad('k', () => 'mine'), await cache.get('k')]).toEqual(['mine', 'mine']);
  });
}
