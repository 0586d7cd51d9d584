import { invalid } from './arguments.js';

const UNITS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
const MAX_MS = 24 * 24 * UNITS.h;

/** Reads a time such as `30s`, and gives milliseconds. */
export function parseDuration(name: string, text: string, minMs: number): number {
  const [, number, unit] = /^(\d+(?:\.\d+)?)(ms|s|m|h)$/.exec(text) ?? [];
  const ms = Math.round(Number(number) * UNITS[unit]);
  if (ms >= minMs && ms <= MAX_MS) return ms;
  throw invalid(name, `a time from ${minMs / 1000}s to ${MAX_MS / UNITS.h}h, such as 30s or 5m,`, text);
}
