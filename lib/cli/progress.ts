import type { Progress } from '../bench/benchmark.js';

const CLEAR_LINE = '\r\x1b[K';
const PIPE_INTERVAL_MS = 3000;
const MAX_PIPE_LINES = 5;

function lineOf(label: string, done: number, total: number): string {
  return `${label}: ${done} of ${total} rounds done`;
}

function onTerminal(label: string): Progress {
  // A line that wraps could not be rewritten.
  const room = (): number | undefined => (process.stderr.columns > 0 ? process.stderr.columns - 1 : undefined);
  return (done, total) => process.stderr.write(CLEAR_LINE + lineOf(label, done, total).slice(0, room()));
}

function inPipe(label: string): Progress {
  let lastShown = Number.NEGATIVE_INFINITY;
  let nextDue = 0;
  return (done, total) => {
    if (done < nextDue || performance.now() - lastShown < PIPE_INTERVAL_MS) return;
    lastShown = performance.now();
    nextDue = done + total / (MAX_PIPE_LINES - 1);
    console.error(lineOf(label, done, total));
  };
}

/** Shows the work's progress on standard error: one line that is rewritten on a terminal, a few plain ones in a pipe. */
export async function withProgress<T>(label: string, work: (progress: Progress) => Promise<T>): Promise<T> {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return work(inPipe(label));
  try {
    return await work(onTerminal(label));
  } finally {
    process.stderr.write(CLEAR_LINE);
  }
}
