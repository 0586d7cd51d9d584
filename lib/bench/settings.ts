import { integer, invalid, oneOf } from '../base/arguments.js';
import { formatSize, GiB, parseSize } from '../base/size.js';
import { MAX_LOCAL_RANKS } from '../mpi/pmi/launcher.js';
import type { Settings } from './benchmark.js';

const MAX_SIZE = GiB;
const MAX_ITERATIONS = 100_000;

/** As typed on the command line. */
export interface Flags {
  sizes?: string;
  variants?: string;
  iterations?: string;
  ranks?: string;
  transport?: string;
}

function parseList<T>(text: string, parseItem: (item: string) => T): T[] {
  return [...new Set(text.split(',').map((item) => parseItem(item.trim())))];
}

export function parseCount(flag: string, text: string, least: number, most: number): number {
  return integer(flag, /^\d+$/.test(text) ? Number(text) : text, least, most);
}

function parseOneSize(text: string, elementBytes: number): number {
  const bytes = parseSize('--sizes', text, 1);
  if (bytes > MAX_SIZE) throw invalid('--sizes', `sizes of at most ${formatSize(MAX_SIZE)}`, text);
  if (bytes % elementBytes !== 0) throw invalid('--sizes', `multiples of ${elementBytes} bytes`, text);
  return bytes;
}

export function parseSettings(
  flags: Flags,
  defaults: Settings,
  elementBytes: number = 1,
  extraVariants: readonly string[] = [],
): Settings {
  const { sizes, variants, iterations, ranks, transport } = flags;
  return {
    sizes:
      sizes === undefined
        ? defaults.sizes
        : parseList(sizes, (text) => parseOneSize(text, elementBytes)).sort((a, b) => a - b),
    variants:
      variants === undefined
        ? defaults.variants
        : parseList(variants, (name) => oneOf('--variants', name, [...defaults.variants, ...extraVariants])),
    iterations:
      iterations === undefined ? defaults.iterations : parseCount('--iterations', iterations, 1, MAX_ITERATIONS),
    ranks: ranks === undefined ? undefined : parseCount('--ranks', ranks, 2, MAX_LOCAL_RANKS),
    transport,
  };
}
