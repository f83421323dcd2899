import { kindOf, TidemarkError } from '../errors';
import { BoundedMap } from '../util/bounded-map';

/** A length of time: milliseconds as a number, text such as `'30s'` or `'1.5 h'`, or `Infinity`. */
export type Duration = number | string;

const UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|wks?|weeks?)$/, 604_800_000],
  [/^(y|yrs?|years?)$/, 31_536_000_000],
];
/** About 3,000 years. Servers refuse a longer TTL, so a longer duration counts as `Infinity`. */
const MAX_FINITE_MS = 1e14;
const parsedTexts = new BoundedMap<string, number>(256);

/** Whole milliseconds above zero, or `Infinity`. */
export function parseDuration(input: unknown, option: string): number {
  const ms = millisecondsOf(input, option);
  if (ms <= 0) throw invalid(option, `is ${ms === 0 ? 'zero' : 'negative'}, but must be positive`);
  return ms > MAX_FINITE_MS ? Infinity : Math.max(1, Math.round(ms));
}

/** True for a duration of zero or less. */
export function hasRunOut(input: unknown, option: string): boolean {
  return millisecondsOf(input, option) <= 0;
}

function millisecondsOf(input: unknown, option: string): number {
  const ms = typeof input === 'string' ? (parsedTexts.get(input) ?? parseText(input, option)) : input;
  if (typeof ms !== 'number') throw invalid(option, `is ${kindOf(input)}`);
  if (Number.isNaN(ms)) throw invalid(option, 'is NaN');
  return ms;
}

function parseText(input: string, option: string): number {
  const match =
    input.length > 64 ? null : /^(-?(?:\d+\.?\d*|\.\d+))\s*([a-z]*)$/.exec(input.trim().toLowerCase());
  if (match?.[2] === '') {
    throw new TidemarkError(
      'INVALID_DURATION',
      `${option} '${match[1]}' is ambiguous without a unit. Write '${match[1]}s' for seconds or '${match[1]}ms' for milliseconds.`,
    );
  }
  const unit = match && UNITS.find(([names]) => names.test(match[2]));
  if (!match || !unit) throw invalid(option, `${JSON.stringify(input.slice(0, 64))} is not a duration`);
  const ms = Number(match[1]) * unit[1];
  parsedTexts.set(input, ms);
  return ms;
}

function invalid(option: string, problem: string): TidemarkError {
  return new TidemarkError(
    'INVALID_DURATION',
    `${option} ${problem}. Give milliseconds as a number, text such as '30s' (ms, s, m, h, d, w, y), or Infinity.`,
  );
}
