import { isIPv6 } from 'node:net';
import { kindOf, TidemarkError } from '../errors';

export interface Address {
  scheme: string;
  host: string;
  port: number;
  username?: string;
  password?: string;
  /** What follows the first slash after the host. */
  path: string;
}

/** Reads `[scheme://][user:password@]host[:port][/path]`. Errors never quote it: it may hold a password. */
export function parseAddress(input: unknown, schemes: readonly string[], defaultPort: number): Address {
  const invalid = (problem: string): TidemarkError =>
    new TidemarkError(
      'INVALID_ADDRESS',
      `The ${schemes[0]} address ${problem}. Write it as [${schemes[0]}://][user:password@]host[:port].`,
    );
  if (typeof input !== 'string') throw invalid(`is ${kindOf(input)}, not a string`);

  const [, scheme = schemes[0], credentials, place, path = ''] =
    /^(?:(\w+):\/\/)?(?:(.*)@)?([^/]*)(?:\/(.*))?$/s.exec(input.trim()) as RegExpExecArray;
  if (!schemes.includes(scheme.toLowerCase()))
    throw invalid(`has a scheme other than ${schemes.join(' or ')}`);

  const parts = isIPv6(place) ? [place, place] : /^(?:\[(.+)\]|([\w.-]+))(?::(.*))?$/.exec(place);
  if (!parts || (parts[1] !== undefined && !isIPv6(parts[1]))) throw invalid('has no valid host');
  const port = parts[3] ?? String(defaultPort);
  if (!/^\d+$/.test(port) || Number(port) < 1 || Number(port) > 65535) {
    throw invalid('has a port outside 1 to 65535');
  }

  const [, username, password] = /^([^:]*)(?::(.*))?$/s.exec(credentials ?? '') as RegExpExecArray;
  return {
    scheme: scheme.toLowerCase(),
    host: parts[1] ?? parts[2],
    port: Number(port),
    username: percentDecoded(username),
    password: percentDecoded(password),
    path,
  };
}

function percentDecoded(text: string | undefined): string | undefined {
  if (!text) return undefined;
  try {
    return decodeURIComponent(text);
  } catch {
    // Not valid percent-encoding, so the percent sign belongs to the password.
    return text;
  }
}
