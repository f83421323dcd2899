import { generateKeyPairSync, sign } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer, json } from 'node:stream/consumers';
import { chain, memory } from 'tidemark';
import { pubsubPushBus } from 'tidemark/gcp-pubsub';
import { describe, expect, it, onTestFinished } from 'vitest';
import { coded, failure, gate, hang, open, server as sharedTier, watch } from '../test/support';
import { during } from './support';
import { clientOf, closing, inMemory, listen, topic } from './support/pubsub';
import { startPubSub } from './support/pubsub-server';

describe('push', () => {
  const audience = 'https://app.example.invalid/push';
  const serviceAccount = 'pusher@example.invalid';
  const [keys, otherKeys] = [1, 2].map(() => generateKeyPairSync('rsa', { modulusLength: 2048 }));
  const seconds = () => Math.floor(Date.now() / 1000);
  const envelope = (text, attributes) =>
    JSON.stringify({ message: { data: Buffer.from(text).toString('base64'), attributes } });

  function bearer(claims = {}, { privateKey } = keys) {
    const iat = seconds();
    const identity = { iss: 'https://accounts.google.com', email: serviceAccount, email_verified: true };
    const signed = [
      { alg: 'RS256', kid: 'one' },
      { ...identity, aud: audience, iat, exp: iat + 3600, ...claims },
    ]
      .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
      .join('.');
    return `Bearer ${signed}.${sign('sha256', Buffer.from(signed), privateKey).toString('base64url')}`;
  }

  async function serve(handler) {
    const http = createServer(handler);
    await once(http.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => http.close().closeAllConnections());
    return `http://127.0.0.1:${http.address().port}/`;
  }

  async function start(middleware) {
    const server = await during(startPubSub());
    const issuer = { fetches: 0, status: 200, before: undefined };
    const certificatesUrl = await serve(async (_, response) => {
      issuer.fetches++;
      await issuer.before;
      response.writeHead(issuer.status, {
        'content-type': 'application/json',
        'cache-control': 'max-age=600',
      });
      response.end(JSON.stringify({ one: keys.publicKey.export({ type: 'spki', format: 'pem' }) }));
    });
    const client = clientOf(server);
    const bus = closing(pubsubPushBus({ topic, client, audience, serviceAccount, certificatesUrl }));
    const { handler } = bus;
    const handled = [];
    const url = await serve(async (request, response) => {
      await middleware?.(request);
      handled.push(Object.assign(watch(handler(request, response)), { response }));
    });
    async function push(body, { authorization = bearer(), ...init } = {}) {
      const headers = authorization ? { authorization } : {};
      const response = await fetch(url, { method: 'POST', headers, body, duplex: 'half', ...init });
      return { status: response.status, text: await response.text() };
    }
    return { server, issuer, bus, handled, push };
  }

  it('carries an invalidation to the instance that is pushed to', async () => {
    const { server, bus, push } = await start();
    const shared = sharedTier();
    const [a, b] = [1, 2].map(() => open({ storage: chain({ storage: memory(), ttl: '1h' }, shared), bus }));
    for (const name of 'xy') await b.namespace(name).getOrLoad('k', () => 'old');
    await a.invalidate('x');
    expect(await inMemory(b, 'x')).toBe('hit');
    expect(await push(envelope(server.published[0].text))).toEqual({ status: 204, text: '' });
    expect([await inMemory(b, 'x'), await inMemory(b, 'y')]).toEqual(['invalidated', 'hit']);
    expect(server.calls.map(({ method }) => method)).toEqual(['publish']);
  });

  it('answers only once the message is applied', async () => {
    const { bus, handled, push } = await start();
    const seen = listen(bus);
    const applied = gate();
    seen.applied = applied.opened;
    const pushed = push(envelope('text'));
    await expect.poll(() => seen.texts).toEqual(['text']);
    expect(handled[0].response.headersSent).toBe(false);
    applied.open();
    expect((await pushed).status).toBe(204);
  });

  it.each([
    ['no token', 401, ''],
    ['a malformed token', 401, 'Bearer abc.def.ghi'],
    ['no signature', 401, bearer().replace(/[^.]*$/, '')],
    ['another key', 401, bearer({}, otherKeys)],
    ['another issuer', 401, bearer({ iss: 'googleapis.com' })],
    ['another audience', 401, bearer({ aud: `${audience}/other` })],
    ['an expired token', 401, bearer({ iat: seconds() - 7200, exp: seconds() - 3600 })],
    ['another account', 403, bearer({ email: 'other@example.invalid' })],
    ['an unverified address', 403, bearer({ email_verified: false })],
  ])('refuses %s with %i', async (_, code, authorization) => {
    const { bus, push } = await start();
    const seen = listen(bus);
    const { status, text } = await push(envelope('text'), { authorization });
    expect([status, seen.texts]).toEqual([code, []]);
    expect(text).toMatch(/token/);
    expect(text).not.toMatch(/eyJ|abc|example/);
  });

  it('refuses what is not a push, passes over heartbeats, and carries on', async () => {
    const { bus, push } = await start();
    const seen = listen(bus);
    const large = envelope('x'.repeat(2 ** 21));
    const statuses = [(await push(undefined, { method: 'GET' })).status];
    const bodies = ['{', 'null', '{}', '{"message":{"data":7}}', large, new Blob([large]).stream()];
    for (const body of [...bodies, envelope('1', { heartbeat: 'id' }), envelope('text')]) {
      statuses.push((await push(body)).status);
    }
    expect([statuses, seen.texts]).toEqual([[405, 400, 400, 400, 400, 413, 413, 204, 204], ['text']]);
  });

  it.each([
    ['parsed', json],
    ['read as bytes', buffer],
    ['read as text', async (request) => String(await buffer(request))],
    ['left unread behind an empty object', () => ({})],
  ])('takes a body that a framework has %s', async (_, read) => {
    const { bus, push } = await start(async (request) => {
      request.body = await read(request);
    });
    const seen = listen(bus);
    const statuses = [
      (await push(envelope('é😀'))).status,
      (await push(envelope('x'.repeat(2 ** 20)))).status,
    ];
    expect([statuses, seen.texts]).toEqual([[204, 413], ['é😀']]);
  });

  it('says so when a framework has taken the body away', async () => {
    const { push } = await start(buffer);
    expect(await push(envelope('text'))).toEqual({
      status: 500,
      text: expect.stringMatching(/request.body/),
    });
  });

  it('lets go of a request whose sender leaves half-way', async () => {
    const { handled, push } = await start();
    const abort = new AbortController();
    const body = new ReadableStream({ start: (controller) => controller.enqueue(Buffer.from('{')) });
    const pushed = failure(() => push(body, { signal: abort.signal }));
    await expect.poll(() => handled[0]?.state).toBe('pending');
    abort.abort();
    await pushed;
    await expect.poll(() => handled[0].state).toBe('resolved');
  });

  it('asks for a retry without certificates, and then fetches them once for all', async () => {
    const { issuer, handled, push } = await start();
    issuer.status = 500;
    expect([(await push(envelope('text'))).status, issuer.fetches]).toEqual([503, 1]);
    const served = gate();
    Object.assign(issuer, { status: 200, before: served.opened });
    const pushes = [1, 2, 3].map(() => push(envelope('text')));
    await expect.poll(() => handled.length).toBe(4);
    served.open();
    const answers = [...(await Promise.all(pushes)), await push(envelope('text'))];
    expect([answers.map(({ status }) => status), issuer.fetches]).toEqual([[204, 204, 204, 204], 2]);
  });

  it('gives up on certificates that do not come, and refuses pushes after close', async () => {
    const { issuer, bus, push } = await start();
    const seen = listen(bus);
    issuer.before = hang();
    expect((await push(envelope('text'))).status).toBe(503);
    await bus.close();
    expect(await push(envelope('text'))).toEqual({ status: 503, text: 'The bus is closed.' });
    expect([seen.ups, seen.downs, issuer.fetches]).toEqual([1, ['The bus was closed.'], 1]);
    expect(await failure(() => bus.publish('late'))).toEqual(coded('CLOSED'));
  });
});
