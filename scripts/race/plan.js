// What is measured: the sizes, and how often each is called. Every contender of a suite gets the same heats.
import { invalid } from '../../dist/base/arguments.js';
import { KiB, MiB, parseSize } from '../../dist/base/size.js';

const DOUBLE = 8;
const LARGEST = 64 * MiB;
const MAX_BATCH = 256;
/** From here on one call is long beside a reading of the clock. */
const BATCH_BYTES = 128 * KiB;
/** osu_bw's window. Each message has arrays of its own, so the window narrows as they grow. */
const MAX_WINDOW = 64;
const MIN_WINDOW = 4;
const WINDOW_BYTES = 4 * MiB;
const HEAT_BYTES = 96 * MiB;
/**
 * Enough calls for V8 to compile the paths of small, medium and large messages, and of the barriers between samples,
 * whichever sizes follow. Its compiler shares the rank's one core.
 */
const WARM_UP = [
  { bytes: DOUBLE, calls: 10_240 },
  { bytes: 16 * KiB, calls: 2400 },
  { bytes: 256 * KiB, calls: 1500 },
  { bytes: 32 * KiB, calls: 16_000 },
  { bytes: 256, calls: 102_400 },
  { bytes: DOUBLE, calls: 102_400 },
];

const ascending = (sizes) => [...new Set(sizes)].sort((a, b) => a - b);
const clamp = (value, least, most) => Math.min(Math.max(Math.floor(value), least), most);

export const SIZES = ascending([DOUBLE, 2 * MiB, ...Array.from({ length: 12 }, (_, power) => 16 * 4 ** power)]);
export const LARGEST_IN_MEAN = 16 * MiB;
export const COLLECTIVE_SIZES = SIZES.filter((bytes) => bytes <= LARGEST_IN_MEAN);
export const MESSAGE_SIZES = SIZES.filter((bytes) => bytes <= 4 * MiB);

/** The sizes that a suite's mean needs. */
export const meanSizesOf = (suite) => (/^(sendrecv|stream|tcp-.*)$/.test(suite) ? MESSAGE_SIZES : COLLECTIVE_SIZES);

export function parseSizes(list) {
  const parse = (text) => {
    const bytes = parseSize('--sizes', text, DOUBLE);
    if (bytes % DOUBLE !== 0 || bytes > LARGEST) throw invalid('--sizes', 'multiples of 8 bytes, up to 64 MiB', text);
    return bytes;
  };
  return ascending(list.split(',').map(parse));
}

function batchOf(work, bytes) {
  if (work === 'stream') return clamp(WINDOW_BYTES / bytes, MIN_WINDOW, MAX_WINDOW);
  return clamp(BATCH_BYTES / bytes, 1, MAX_BATCH);
}

/** The argument that method.c, method.js and method.py take. `warm` samples come first and are dropped. */
export function heat(work, bytes, warm, samples) {
  return [work, bytes, batchOf(work, bytes), warm, samples].join(':');
}

/** Over TCP, only a message above 256 KiB takes the path of large ones. */
export const TCP_WARM_UP = [{ bytes: 4 * MiB, calls: 50 }, { bytes: MiB, calls: 1500 }, ...WARM_UP];

export function heatsFor(work, sizes, warmUps = WARM_UP) {
  const warmUp = warmUps.map(({ bytes, calls }) => heat(work, bytes, Math.ceil(calls / batchOf(work, bytes)), 0));
  const timed = sizes.map((bytes) => {
    const samples = clamp(HEAT_BYTES / (bytes * batchOf(work, bytes)), 3, 60);
    return heat(work, bytes, Math.ceil(samples / 3), samples);
  });
  return [...warmUp, ...timed];
}

/** Each round starts further down the list, so that no contender always follows the same start. */
export function orderOfRound(entries, round) {
  const first = round % entries.length;
  return [...entries.slice(first), ...entries.slice(0, first)];
}
