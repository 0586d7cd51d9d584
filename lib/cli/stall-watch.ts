// The launcher's part in `prereg run --stall-timeout`. A job has stalled when some rank waits, and for that long no rank
// has begun a call or moved a message.
import { performance } from 'node:perf_hooks';

interface Report {
  /** What the rank waits for, or nothing. */
  readonly waits: string;
  readonly heardAt: number;
}

const TICK_MS = 250;
/** A rank reports several times a second while its event loop turns, or it is in a call. */
const SILENT_MS = 1000;

export class StallWatch {
  hasStalled = false;
  readonly #size: number;
  readonly #reports = new Map<number, Report | 'ended' | 'closed'>();
  readonly #timer: NodeJS.Timeout;
  /** Counted in ticks, so that a job which was suspended has not stalled. */
  #quietMs = 0;

  /** `onStall` gets a line for each rank. */
  constructor(size: number, timeoutMs: number, onStall: (lines: string[]) => void) {
    this.#size = size;
    this.#timer = setInterval(() => {
      const waits = [...this.#reports.values()].some((report) => typeof report !== 'string' && report.waits !== '');
      this.#quietMs = waits ? this.#quietMs + TICK_MS : 0;
      if (this.#quietMs <= timeoutMs) return;
      this.hasStalled = true;
      this.stop();
      onStall(Array.from({ length: this.#size }, (_, rank) => `rank ${rank} ${this.#describe(rank)}`));
    }, TICK_MS);
  }

  onReport(rank: number, hasMoved: boolean, waits: string): void {
    if (hasMoved) this.#quietMs = 0;
    if (typeof this.#reports.get(rank) !== 'string') this.#reports.set(rank, { waits, heardAt: performance.now() });
  }

  onEnd(rank: number, how: 'ended' | 'closed'): void {
    this.#quietMs = 0;
    this.#reports.set(rank, how);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #describe(rank: number): string {
    const report = this.#reports.get(rank);
    if (typeof report === 'string') return `has ${report}.`;
    if (report === undefined) return 'computes, and has not reported since it started.';
    const silentMs = performance.now() - report.heardAt;
    const state = report.waits || 'has no call pending.';
    if (silentMs < SILENT_MS) return state;
    return `has computed or been stopped for ${Math.round(silentMs / 1000)} s. As last heard, it ${state}`;
  }
}
