import type { Certificates, OAuth2Client } from 'google-auth-library';
import { invalidOption } from '../../src/input/options';
import { singleFlight } from '../../src/util/async';
import { HttpError } from './http-error';
import { oauthClient } from './peers';

const ISSUERS = ['https://accounts.google.com', 'accounts.google.com'];
const FETCH_TIMEOUT = 5000;
const CHALLENGE = { 'www-authenticate': 'Bearer' };

/** The options that say whose pushes `pubsubPushBus()` accepts. */
export interface TokenOptions {
  /** The audience of the push subscription's tokens: its endpoint's URL, unless you set another. */
  audience: string;
  /** The email address of the service account that the subscription pushes as. */
  serviceAccount: string;
  /** Where the tokens' signing certificates are served, for tests and mirrors. Default: Google's. */
  certificatesUrl?: string;
}

/** Checks that a push comes from the subscription's service account. */
export class TokenVerifier {
  readonly #options: TokenOptions;
  readonly #auth: OAuth2Client;
  readonly #certificates = singleFlight(() => this.#fetch());
  #abort: AbortController | undefined;

  constructor({ audience, serviceAccount, certificatesUrl }: TokenOptions) {
    if (typeof audience !== 'string' || audience === '') {
      throw invalidOption('audience', "the push subscription's audience, by default its endpoint's URL");
    }
    if (typeof serviceAccount !== 'string' || !/^[^\s@]+@[^\s@]+$/.test(serviceAccount)) {
      throw invalidOption('serviceAccount', 'the email address that the subscription pushes as');
    }
    if (certificatesUrl !== undefined && !isTrustworthy(certificatesUrl)) {
      throw invalidOption('certificatesUrl', 'an https URL, or an http URL on loopback');
    }
    this.#options = { audience, serviceAccount };
    this.#auth = oauthClient({
      endpoints: certificatesUrl ? { oauth2FederatedSignonPemCertsUrl: certificatesUrl } : {},
      // No retries: Pub/Sub sends the push again anyway, and a retry's timer would outlive close().
      transporterOptions: { retryConfig: { shouldRetry: () => false } },
    });
  }

  async verify(authorization: string | undefined): Promise<void> {
    const { audience, serviceAccount } = this.#options;
    const token = /^Bearer ([\w-]+\.[\w-]+\.[\w-]+)$/i.exec(authorization ?? '')?.[1];
    if (!token) {
      throw new HttpError(401, 'No signed token. Enable authentication on the push subscription.', CHALLENGE);
    }
    const ticket = await this.#auth
      .verifySignedJwtWithCertsAsync(token, await this.#certificates(), audience, ISSUERS)
      .catch(() => {
        // The library's errors quote the token.
        throw new HttpError(401, "The token's signature, issuer, lifetime or audience is wrong.", CHALLENGE);
      });
    const claims = ticket.getPayload();
    if (claims?.email !== serviceAccount || claims.email_verified !== true) {
      throw new HttpError(403, 'The token does not belong to serviceAccount.');
    }
  }

  close(): void {
    this.#abort?.abort();
  }

  /** The library keeps the certificates for as long as their response allows. */
  async #fetch(): Promise<Certificates> {
    const abort = new AbortController();
    const timer = setTimeout(() => abort.abort(), FETCH_TIMEOUT);
    this.#abort = abort;
    this.#auth.transporter.defaults.signal = abort.signal;
    try {
      return (await this.#auth.getFederatedSignonCertsAsync()).certs;
    } catch {
      throw new HttpError(503, 'The signing certificates could not be fetched.');
    } finally {
      clearTimeout(timer);
    }
  }
}

/** Anyone who can alter the certificates in transit can forge tokens. */
function isTrustworthy(url: unknown): boolean {
  if (typeof url !== 'string' || !URL.canParse(url)) return false;
  const { protocol, hostname } = new URL(url);
  return (
    protocol === 'https:' || (protocol === 'http:' && ['127.0.0.1', '[::1]', 'localhost'].includes(hostname))
  );
}
