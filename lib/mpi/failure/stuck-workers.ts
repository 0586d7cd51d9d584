// Keeps a worker whose task of `map` never ends from keeping the job alive.
//
// Before its manager closes the world, such a worker gets a moment more, and is then told to exit. One that computes cannot
// hear that. So all ranks are then told to drop it, and the launcher to end it.
import { RdmaError } from '../../base/errors.js';
import { delay } from '../../base/event-loop.js';
import { Handler } from '../core/active-messages.js';
import type { Runtime } from '../core/runtime.js';
import type { Launcher } from '../pmi/launcher.js';

const TICK_MS = 50;
const TICKS_TO_TELL = 40;
const TICKS_TO_DROP = 60;

function stuckError(rank: number): RdmaError {
  return new RdmaError('ERR_RANK_FAILED', `Rank ${rank} is stuck in a task of map, and the job ends without it.`, {
    rank,
  });
}

export class StuckWorkers {
  constructor(
    readonly runtime: Runtime,
    readonly launcher: Launcher,
  ) {
    const { engine } = runtime;
    engine.activeMessages.register(Handler.Abandon, 0, ({ first: rank }) => {
      if (rank >= engine.size) return `news of rank ${rank}, in a job of ${engine.size}`;
      return rank === engine.rank ? process.exit() : engine.failPeer(rank, stuckError(rank));
    });
  }

  get isEmpty(): boolean {
    return this.runtime.runningTasks.size === 0 || this.launcher.sharesThread === true;
  }

  /** Resolves once every task that has a time limit has ended, or its worker has. */
  async end(): Promise<void> {
    const { engine, runningTasks } = this.runtime;
    const ticksOf = new Map<object, number>();
    while (!this.isEmpty && engine.error === undefined) {
      await delay(TICK_MS);
      for (const task of runningTasks) {
        const ticks = task.isOverdue ? (ticksOf.get(task) ?? 0) + 1 : 0;
        ticksOf.set(task, ticks);
        if (ticks === TICKS_TO_TELL) this.#tell(task.worldRank);
        if (ticks === TICKS_TO_DROP) this.#drop(task.worldRank);
      }
    }
  }

  #tell(rank: number): void {
    process.stderr.write(`rdma-prereg: ${stuckError(rank).message}\n`);
    this.runtime.engine.sendActive(rank, Handler.Abandon, rank);
  }

  #drop(rank: number): void {
    const { engine } = this.runtime;
    engine.failPeer(rank, stuckError(rank));
    for (let peer = 0; peer < engine.size; peer++)
      if (peer !== engine.rank) engine.sendActive(peer, Handler.Abandon, rank);
    this.launcher.endRank?.(rank);
  }
}
