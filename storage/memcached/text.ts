// The text protocol, with only the commands that every proxy has: gets, set, add, cas and delete.
//
// A reply does not name its request, so one reply out of step would answer the wrong request. Any line that its request
// cannot have therefore ends the connection. Keys here have no space or control character.
import { hasBytesAt, matchesExpected } from '../../src/util/bytes';
import { keyOf } from '../sharding';
import { CasTokens } from './cas-tokens';
import { type ConditionalWrite, Connection, nameOf, type Outcome, type Write } from './connection';

interface Request {
  line: string;
  value?: Uint8Array;
  /** The lines that can end its reply. */
  endings: ReadonlyMap<string, Outcome>;
  outcome?: Outcome;
  /** For gets: its keys, and the value that has come for each. */
  keys?: readonly string[];
  found?: (Uint8Array | undefined)[];
  /** For stats: the lines that have come. */
  stats?: string[];
}

interface Exchange {
  requests: readonly Request[];
  answered: number;
  /** The first failure of a request. The exchange rejects with it once its other requests have their replies. */
  error?: Error;
  resolve(): void;
  reject(error: Error): void;
}

const TOO_LARGE = ['SERVER_ERROR object too large for cache', 'too large'] as const;
const LIST_ENDINGS = new Map<string, Outcome>([['END', 'done']]);
const SET_ENDINGS = new Map<string, Outcome>([['STORED', 'done'], TOO_LARGE]);
const ADD_ENDINGS = new Map<string, Outcome>([...SET_ENDINGS, ['NOT_STORED', 'refused']]);
const CAS_ENDINGS = new Map<string, Outcome>([
  ...ADD_ENDINGS,
  ['NOT_FOUND', 'refused'],
  ['EXISTS', 'changed'],
]);
const DELETE_ENDINGS = new Map<string, Outcome>([
  ['DELETED', 'done'],
  ['NOT_FOUND', 'done'],
]);

const VALUE_LINE = /^VALUE ([^ ]+) \d+ (\d{1,10}) (\d+)$/;
const CR = 0x0d;
const LF = 0x0a;
const MAX_LINE_BYTES = 8192;
/** ElastiCache Serverless limits a gets command to 16 KB, and a key has up to 250 bytes. */
const KEYS_PER_GET = 60;
/** memcached reads this as a date in 1970. A negative expiry would do too, but twemproxy hangs up on one. */
const EXPIRED = 30 * 24 * 3600 + 1;
const EMPTY = new Uint8Array(0);
/** The start of a lease. See "Records" in docs/reference/format.md. */
const LEASE_START = Uint8Array.of(0xc1, 1, 2);

export class TextConnection extends Connection {
  protected readonly protocolAdvice: string =
    "Check that it speaks memcached's text protocol, which SASL turns off";
  protected readonly lastRecordBytes: number = 1;
  /** In the order in which they were sent, which is also the order of the replies. */
  readonly #exchanges: Exchange[] = [];

  async get(keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    const requests = getRequests(keys);
    await this.#exchange(requests);
    return valuesOf(requests);
  }

  async set(writes: readonly Write[]): Promise<Outcome[]> {
    const requests = writes.map(
      ({ key, value, expiry }): Request => ({
        line: `set ${key} 0 ${expiry} ${value.length}`,
        value,
        endings: SET_ENDINGS,
      }),
    );
    await this.#exchange(requests);
    return requests.map(outcomeOf);
  }

  delete(keys: readonly string[]): Promise<void> {
    return this.#exchange(keys.map((key) => ({ line: `delete ${key}`, endings: DELETE_ENDINGS })));
  }

  /** Reads before and after the writes, all in one round trip. */
  async writeIf(writes: readonly ConditionalWrite[]): Promise<Outcome[]> {
    const requests = writes.map(conditionalRequest);
    // A write returns no token, and a lease is the one value that is swapped again at once.
    const leases = writes.filter(({ value }) => value && hasBytesAt(value, LEASE_START, 0));
    const before = getRequests(writes.filter(({ cas }) => cas).map(keyOf));
    const after = getRequests(leases.map(keyOf));
    try {
      await this.#exchange([...before, ...requests, ...after]);
    } finally {
      // If the server failed one write, it may still have taken the others.
      await this.#undoMistaken(writes, requests, valuesOf(before));
    }

    for (const [i, stored] of valuesOf(after).entries()) {
      const lease = leases[i].value as Uint8Array;
      // Another client may have written in between, and its token must not pass for the lease's.
      if (stored && Buffer.compare(stored, lease) === 0)
        CasTokens.keep(lease, this, CasTokens.of(stored, this) as string);
    }
    return requests.map(outcomeOf);
  }

  /** A server can restart behind a proxy while this connection lasts, and then issues the same tokens again. */
  async #undoMistaken(
    writes: readonly ConditionalWrite[],
    requests: readonly Request[],
    before: readonly (Uint8Array | undefined)[],
  ): Promise<void> {
    const replaced = before.values();
    const mistaken = writes.filter(
      ({ cas, expected }, i) =>
        cas && !matchesExpected(replaced.next().value, expected) && requests[i].outcome === 'done',
    );
    if (mistaken.length === 0) return;
    await this.delete(mistaken.map(keyOf));
    throw new Error(
      'The server accepted an outdated CAS token, as after a restart behind a proxy. The write was deleted.',
    );
  }

  /** Reads a key, since not every proxy has `version`. A binary-only server waits for 24 bytes, so the key is long. */
  ping(): Promise<unknown> {
    return this.get(['tidemark-ping-in-the-text-protocol']);
  }

  /** The lines of `stats settings`. A proxy may end the connection instead. */
  async settings(): Promise<string[]> {
    const stats: string[] = [];
    await this.#exchange([{ line: 'stats settings', endings: LIST_ENDINGS, stats }]);
    return stats;
  }

  protected parse(bytes: Buffer): { used: number; missing: number } {
    let used = 0;
    while (!this.broken && used < bytes.length) {
      const lineEnd = bytes.indexOf(LF, used) + 1;
      if (lineEnd === 0) {
        if (bytes.length - used > MAX_LINE_BYTES) this.#refuse(bytes.toString('latin1', used, used + 100));
        break;
      }
      const line = bytes.toString('utf8', used, lineEnd - 2);
      const header = VALUE_LINE.exec(line);
      const end = header ? lineEnd + Number(header[2]) + 2 : lineEnd;
      if (end > bytes.length) return { used, missing: end - bytes.length };
      const isExpected =
        bytes[end - 2] === CR &&
        (header
          ? this.#receiveValue(header[1], header[3], bytes.subarray(lineEnd, end - 2))
          : this.#receiveLine(line));
      if (!isExpected) this.#refuse(line);
      used = end;
    }
    return { used, missing: 0 };
  }

  protected rejectPending(error: Error): void {
    for (const { reject } of this.#exchanges.splice(0)) reject(error);
  }

  /** Sends the requests as one write, and resolves once each has its outcome. */
  #exchange(requests: readonly Request[]): Promise<void> {
    if (this.broken) return Promise.reject(this.broken);
    return new Promise((resolve, reject) => {
      const bytes = encode(requests);
      this.#exchanges.push({ requests, answered: 0, resolve, reject });
      this.send(bytes);
    });
  }

  #currentRequest(): Request | undefined {
    const [exchange] = this.#exchanges;
    return exchange?.requests[exchange.answered];
  }

  /** Returns false if the current request did not ask for this key. */
  #receiveValue(key: string, token: string, value: Buffer): boolean {
    const { keys, found } = this.#currentRequest() ?? {};
    if (!keys || !found) return false;
    // Values usually come in the order of the keys, but a proxy need not keep it.
    let index = keys.indexOf(key, found.length);
    if (index < 0) index = keys.findIndex((each, i) => each === key && !found[i]);
    if (index < 0) return false;
    CasTokens.keep(value, this, token);
    found[index] = value;
    return true;
  }

  /** Returns false if the current request cannot have this line in its reply. */
  #receiveLine(line: string): boolean {
    const request = this.#currentRequest();
    if (request?.stats && line.startsWith('STAT ')) {
      request.stats.push(line);
      return true;
    }
    if (!request) return false;
    const [exchange] = this.#exchanges;
    request.outcome = request.endings.get(line);
    if (!request.outcome) {
      // A write or a delete has a reply of one line. In a list, more lines might follow the error.
      if (!line.startsWith('SERVER_ERROR') || request.endings === LIST_ENDINGS) return false;
      exchange.error ??= new Error(`${nameOf(this.server)}: ${problemWith(line)}`);
    }
    if (++exchange.answered < exchange.requests.length) return true;
    this.#exchanges.shift();
    if (exchange.error) exchange.reject(exchange.error);
    else exchange.resolve();
    return true;
  }

  #refuse(line: string): void {
    this.destroy(problemWith(line));
  }
}

function problemWith(line: string): string {
  const problem = /^(SERVER_|CLIENT_)?ERROR/.test(line)
    ? 'the server refused a command'
    : "the reply is not what memcached's text protocol allows here";
  return `${problem}: ${JSON.stringify(line.slice(0, 100))}`;
}

function getRequests(keys: readonly string[]): Request[] {
  const requests: Request[] = [];
  for (let i = 0; i < keys.length; i += KEYS_PER_GET) {
    const some = keys.slice(i, i + KEYS_PER_GET);
    requests.push({ line: `gets ${some.join(' ')}`, endings: LIST_ENDINGS, keys: some, found: [] });
  }
  return requests;
}

function valuesOf(requests: readonly Request[]): (Uint8Array | undefined)[] {
  const values: (Uint8Array | undefined)[] = [];
  for (const { keys = [], found = [] } of requests)
    for (let i = 0; i < keys.length; i++) values.push(found[i]);
  return values;
}

function outcomeOf({ outcome }: Request): Outcome {
  return outcome as Outcome;
}

/** `delete` takes no token, so a conditional delete stores a value that has already expired. */
function conditionalRequest({ key, value, expiry, cas }: ConditionalWrite): Request {
  const fields = value ? `${key} 0 ${expiry} ${value.length}` : `${key} 0 ${EXPIRED} 0`;
  return cas
    ? { line: `cas ${fields} ${cas}`, value: value ?? EMPTY, endings: CAS_ENDINGS }
    : { line: `add ${fields}`, value: value ?? EMPTY, endings: ADD_ENDINGS };
}

function encode(requests: readonly Request[]): Buffer {
  let size = 0;
  for (const { line, value } of requests)
    size += Buffer.byteLength(line) + 2 + (value ? value.length + 2 : 0);
  const bytes = Buffer.allocUnsafe(size);
  let at = 0;
  for (const { line, value } of requests) {
    at += bytes.write(`${line}\r\n`, at);
    if (!value) continue;
    bytes.set(value, at);
    at += value.length;
    bytes[at++] = CR;
    bytes[at++] = LF;
  }
  return bytes;
}
