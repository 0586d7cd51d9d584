// The two logarithmic axes of a plot.
import { scaleLog } from 'd3-scale';
import { formatSize } from '../../base/size.js';
import { formatTime } from '../table.js';

/** Keeps the outermost sizes off the frame. */
const INSET = 14;
const MIN_GAP_X = 52;

interface Axis {
  place(value: number): number;
  readonly ticks: readonly { readonly at: number; readonly label: string }[];
}

/** Labels the measured sizes, as many as have room, and the two ends before any other. */
export function sizeAxis(sizes: readonly number[], left: number, right: number): Axis {
  const place = scaleLog([sizes[0], sizes[sizes.length - 1]], [left + INSET, right - INSET]);
  const ticks: Axis['ticks'][number][] = [];
  for (const bytes of [sizes[0], ...sizes.toReversed()]) {
    const at = place(bytes);
    if (ticks.every((tick) => Math.abs(at - tick.at) >= MIN_GAP_X)) ticks.push({ at, label: formatSize(bytes) });
  }
  return { place, ticks: ticks.sort((a, b) => a.at - b.at) };
}

export function timeLabel(ns: number): string {
  return formatTime(ns).replace(/\.0+ /, ' ');
}

export function rateLabel(megabytesPerSecond: number): string {
  return megabytesPerSecond.toLocaleString('en-US', { maximumSignificantDigits: 1 });
}

/** Spans whole decades, with ticks at 2 and 5 as well if there are few. */
export function valueAxis(
  values: readonly number[],
  top: number,
  bottom: number,
  labelOf: (value: number) => string,
): Axis {
  const first = Math.floor(Math.log10(Math.min(...values)));
  const decades = Math.floor(Math.log10(Math.max(...values))) + 1 - first;
  const place = scaleLog([10 ** first, 10 ** (first + decades)], [bottom, top]);
  const steps = decades <= 3 ? [1, 2, 5] : [1];
  const marked = Array.from({ length: decades }, (_, i) => steps.map((step) => step * 10 ** (first + i))).flat();
  return {
    place,
    ticks: [...marked, 10 ** (first + decades)].map((value) => ({ at: place(value), label: labelOf(value) })),
  };
}
