// The time that one variant saves against another, from samples of the same round, and how to say it.
import { formatSize } from '../base/size.js';
import { median, medianInterval, ROUNDS_FOR_INTERVAL } from './statistics.js';
import { formatPercent, formatTable } from './table.js';

export interface Pair {
  readonly variant: string;
  readonly baseline: string;
}

/** The times of one variant at one size, in the order of the rounds. */
export interface Series {
  readonly variant: string;
  readonly bytes: number;
  readonly times: readonly number[];
}

export interface Saving extends Pair {
  readonly bytes: number;
  /** The median, over the rounds, of the share of the baseline's time that was saved. A loss is negative. */
  readonly saved: number;
  /** A 95% confidence interval for `saved`. Null if there were too few rounds for one. */
  readonly interval: readonly [low: number, high: number] | null;
}

type Verdict = 'wins' | 'loses' | 'includes zero' | 'too few rounds';

const LIST = new Intl.ListFormat('en-GB');
const TOO_FEW_ROUNDS = `a 95% interval takes --iterations ${ROUNDS_FOR_INTERVAL} or more`;

/** A slow spell of the machine reaches both times of a round, and so leaves their ratio alone. */
export function pairedSaving(ours: readonly number[], theirs: readonly number[]): Pick<Saving, 'saved' | 'interval'> {
  const shares = ours.map((ns, round) => 1 - ns / theirs[round]);
  return { saved: median(shares), interval: medianInterval(shares) ?? null };
}

/** Of each pair, at every size where both variants ran. */
export function savingsOf(all: readonly Series[], pairs: readonly Pair[]): Saving[] {
  return pairs.flatMap((pair) =>
    all.flatMap(({ variant, bytes, times }) => {
      const theirs = all.find((series) => series.variant === pair.baseline && series.bytes === bytes);
      if (variant !== pair.variant || theirs === undefined) return [];
      return [{ ...pair, bytes, ...pairedSaving(times, theirs.times) }];
    }),
  );
}

export function savingsFor(savings: readonly Saving[], { variant, baseline }: Pair): Saving[] {
  return savings.filter((saving) => saving.variant === variant && saving.baseline === baseline);
}

function verdictOf({ interval }: Saving): Verdict {
  if (interval === null) return 'too few rounds';
  if (interval[0] > 0) return 'wins';
  return interval[1] < 0 ? 'loses' : 'includes zero';
}

function formatInterval({ interval }: Saving): string {
  return interval === null ? '-' : interval.map(formatPercent).join(' to ');
}

/** How far a saving can be trusted, to go in brackets after it. */
export function formatConfidence(saving: Saving): string {
  if (saving.interval === null) return TOO_FEW_ROUNDS;
  const caveat = verdictOf(saving) === 'includes zero' ? ', which includes zero' : '';
  return `95% interval ${formatInterval(saving)}${caveat}`;
}

export function formatSavings(savings: readonly Saving[]): string[] {
  if (savings.length === 0) return [];
  const table = formatTable([
    ['variant vs baseline', 'size', 'saved', '95% interval', 'verdict'],
    ...savings.map((saving) => [
      `${saving.variant} vs ${saving.baseline}`,
      formatSize(saving.bytes),
      formatPercent(saving.saved),
      formatInterval(saving),
      verdictOf(saving),
    ]),
  ]);
  return [
    'The time saved against a baseline in the same round, which is negative for a loss. Where the interval includes ' +
      `zero, this run cannot tell the two apart.\n\n${table}`,
  ];
}

function formatSizes(savings: readonly Saving[]): string {
  return LIST.format(savings.map(({ bytes }) => formatSize(bytes)));
}

/** The savings at the smallest and the largest of the sizes. */
function formatEnds(savings: readonly Saving[]): string {
  const ends = new Set([savings[0], savings[savings.length - 1]]);
  return LIST.format(
    Array.from(
      ends,
      (saving) => `${formatPercent(saving.saved)} at ${formatSize(saving.bytes)} (${formatConfidence(saving)})`,
    ),
  );
}

/**
 * From which size the pool beats ordinary arrays, and by how much. `savings` are the pool's, by ascending size.
 * It wins "from" a size only if it also wins at every larger one.
 */
export function formatPoolVerdict(setting: string, savings: readonly Saving[]): string {
  const where = (verdict: Verdict): Saving[] => savings.filter((saving) => verdictOf(saving) === verdict);
  if (where('too few rounds').length > 0) {
    return `${setting}, this run cannot tell whether the pool wins against ordinary arrays: ${TOO_FEW_ROUNDS}.`;
  }
  const [wins, losses, unclear] = [where('wins'), where('loses'), where('includes zero')];
  const sentences: string[] = [];
  if (wins.length === 0) {
    sentences.push(`${setting}, this run shows no size at which the pool wins against ordinary arrays.`);
  } else {
    const lasting = savings.slice(savings.findLastIndex((saving) => !wins.includes(saving)) + 1);
    const [sizes, shown] =
      lasting.length > 1 ? [`from ${formatSize(lasting[0].bytes)}`, lasting] : [`at ${formatSizes(wins)}`, wins];
    sentences.push(
      `${setting}, the pool wins against ordinary arrays ${sizes}.`,
      `The time that it saves is ${formatEnds(shown)}.`,
    );
    if (shown.length < wins.length) sentences.push(`It also wins at ${formatSizes(wins.slice(0, -shown.length))}.`);
  }
  if (losses.length > 0) {
    const by = losses.map(({ saved, bytes }) => `${formatPercent(-saved)} longer at ${formatSize(bytes)}`);
    sentences.push(`It takes ${LIST.format(by)}.`);
  }
  if (unclear.length > 0) {
    sentences.push(`At ${formatSizes(unclear)} the 95% interval includes zero, so this run cannot tell.`);
  }
  return sentences.join(' ');
}
