import { keyRanges } from '../format/keys';
import type { Target } from '../tier/ledger';

const FORMAT = 1;
const MAX_CHARS = 64 * 1024;

/** Messages for `targets`, each of a size that any bus takes. They hold storage keys and never values. */
export function writeMessages(prefix: string, from: number, targets: readonly Target[]): string[] {
  const messages: string[] = [];
  let parts: string[] = [];
  let chars = 0;
  for (const [i, target] of targets.entries()) {
    const part = JSON.stringify(target);
    parts.push(part);
    chars += part.length;
    if (chars < MAX_CHARS && i < targets.length - 1) continue;
    messages.push(
      `{"tidemark":${FORMAT},"prefix":${JSON.stringify(prefix)},"from":${from},"drop":[${parts}]}`,
    );
    parts = [];
    chars = 0;
  }
  return messages;
}

/** What a message asks this cache to drop: nothing if it is malformed, its own, or for another prefix. */
export function readMessage(prefix: string, self: number, text: string): Target[] {
  let message: { tidemark?: unknown; prefix?: unknown; from?: unknown; drop?: unknown } | null;
  try {
    message = JSON.parse(text);
  } catch {
    return [];
  }
  if (typeof message?.tidemark !== 'number' || message.prefix !== prefix || message.from === self) return [];
  const ranges = keyRanges(prefix);
  // A later release is dropping something that this one cannot name.
  if (message.tidemark > FORMAT) return ranges.map((key) => ({ key, range: true }));
  if (!Array.isArray(message.drop)) return [];

  const isOurs = (key: unknown): boolean =>
    typeof key === 'string' && ranges.some((start) => key.startsWith(start));
  return (message.drop as (Target | null)[]).filter(
    (target): target is Target =>
      isOurs(target?.key) &&
      (!target?.within || (Array.isArray(target.within) && target.within.every(isOurs))),
  );
}
