export const DEADLINE_EXCEEDED = 4;
export const NOT_FOUND = 5;

const CREDENTIALS = "Check the client's credentials.";
const NETWORK = "Check the network and the client's endpoint.";

/** By gRPC status. A refusal shows that the call changed nothing. */
const STATUSES: Record<number, { name: string; fix: string; refusal?: true } | undefined> = {
  2: { name: 'UNKNOWN', fix: CREDENTIALS },
  3: { name: 'INVALID_ARGUMENT', fix: 'Check the project, and use a topic with no schema.', refusal: true },
  [DEADLINE_EXCEEDED]: { name: 'DEADLINE_EXCEEDED', fix: NETWORK },
  [NOT_FOUND]: { name: 'NOT_FOUND', fix: 'Create the topic if it does not exist.', refusal: true },
  7: { name: 'PERMISSION_DENIED', fix: 'Grant the service account that permission.', refusal: true },
  8: { name: 'RESOURCE_EXHAUSTED', fix: "Check the project's Pub/Sub quotas.", refusal: true },
  14: { name: 'UNAVAILABLE', fix: NETWORK },
  16: { name: 'UNAUTHENTICATED', fix: CREDENTIALS, refusal: true },
};

/** A failed call. It keeps only the status, since the SDK's own messages can quote a key or a token. */
export class CallError extends Error {
  readonly status: number | undefined;
  readonly refusal: boolean;

  /** `permission` names the call as IAM does, which is also the fix when it is denied. */
  constructor(permission: string, cause: unknown) {
    const code = (cause as { code?: unknown } | undefined)?.code;
    const status = typeof code === 'number' ? code : undefined;
    const known = status === undefined ? undefined : STATUSES[status];
    const reason = known ? `${known.name}. ${known.fix}` : `gRPC status ${status ?? 'unknown'}.`;
    super(`pubsub.${permission} failed with ${reason}`);
    this.status = status;
    this.refusal = known?.refusal ?? false;
  }
}
