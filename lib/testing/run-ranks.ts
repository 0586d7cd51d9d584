// A job whose ranks all run in the caller's thread, over the real shared-memory transport.
import { createHook } from 'node:async_hooks';
import { integer, invalid } from '../base/arguments.js';
import { MAX_TIMEOUT_MS } from '../base/deadline.js';
import { RdmaError } from '../base/errors.js';
import { serveEvents, Timer } from '../base/event-loop.js';
import { within } from '../base/within.js';
import { Engine } from '../mpi/core/engine.js';
import type { Request } from '../mpi/core/request.js';
import { openWorld } from '../mpi/init.js';
import type { Launcher } from '../mpi/pmi/launcher.js';
import type { World } from '../mpi/world.js';
import { readSiteSettings } from '../verbs/site-settings.js';

/** Each pair of ranks that talk takes four descriptors. */
const MAX_RANKS = 64;
const TICK_MS = 50;
/** Work in Node's thread pool cannot be seen, so it gets this long. */
const TICKS_TO_DEADLOCK = 20;
/** After a deadlock, how long a rank that was closing gets to show the error that its `finally` has held up. */
const CLOSER_MS = 1000;

function launchersFor(size: number, onAbort: (error: RdmaError) => void): Launcher[] {
  const cards: string[] = [];
  let waiting: (() => void)[] = [];
  const barrier = (): Promise<void> =>
    new Promise((resolve) => {
      if (waiting.push(resolve) < size) return;
      for (const release of waiting) release();
      waiting = [];
    });
  return Array.from({ length: size }, (_, rank) => ({
    rank,
    size,
    sharesThread: true,
    place: async () => ({ localRank: rank, localSize: size }),
    publish: (card) => {
      cards[rank] = card;
      return barrier();
    },
    fetchCard: (peer, done) => done(cards[peer]),
    hostOf: () => 0,
    barrier,
    abort: (_status, message) => {
      const error = new RdmaError('ERR_ABORTED', `The job has ended: ${message}.`, { rank });
      onAbort(error);
      throw error;
    },
    close: async () => {},
  }));
}

/** Tells whether anything that has begun since its start may still wake a rank. The test runner's own handles do not count. */
class OtherWork {
  readonly #before = process.getActiveResourcesInfo();
  readonly #timers = new Set<{ hasRef(): boolean; _destroyed?: boolean }>();
  // A count would not do for timers, since the runner's come and go.
  readonly #hook = createHook({
    init: (_id, type, _trigger, resource) => type === 'Timeout' && this.#timers.add(resource as NodeJS.Timeout),
  }).enable();

  get isPending(): boolean {
    for (const timer of this.#timers) if (timer._destroyed) this.#timers.delete(timer);
    const now = process.getActiveResourcesInfo().filter((type) => type !== 'Timeout');
    const count = (types: string[], type: string): number => types.filter((each) => each === type).length;
    return (
      [...this.#timers].some((timer) => timer.hasRef()) ||
      now.some((type) => count(now, type) > count(this.#before, type))
    );
  }

  stop(): void {
    this.#hook.disable();
  }
}

class Job {
  readonly #engines: Engine[];
  #worlds: World[] = [];
  /** What each rank's program has come to. */
  #programs: Promise<unknown>[] = [];
  #reject: (thrown: unknown) => void = () => {};
  readonly #failure = new Promise<never>((_, reject) => {
    this.#reject = reject;
  });
  readonly #timer = new Timer(() => this.#tick(), 'background');
  #otherWork: OtherWork | undefined = undefined;
  #activity = -1;
  #quietTicks = 0;
  #isDeadlocked = false;

  constructor(size: number) {
    this.#engines = Array.from({ length: size }, (_, rank) => new Engine(rank, size));
  }

  async run<T>(program: (world: World) => T | PromiseLike<T>): Promise<T[]> {
    try {
      this.#worlds = await Promise.all(
        launchersFor(this.#engines.length, this.#reject).map((each) => this.#open(each)),
      );
      this.#otherWork = new OtherWork();
      this.#timer.start(TICK_MS);
      const programs = this.#worlds.map(async (world) => program(world));
      this.#programs = programs;
      const ends = programs.map(async (result, rank) => {
        const value = await result;
        await this.#worlds[rank].close();
        return value;
      });
      for (const end of ends) end.catch((thrown) => this.#isDeadlocked || this.#reject(thrown));
      const results = await Promise.race([this.#failure, Promise.allSettled(ends)]);
      // The ranks may have caught the error of their deadlock.
      if (this.#isDeadlocked || results.some(({ status }) => status === 'rejected')) await this.#failure;
      return await Promise.all(ends);
    } finally {
      this.#end(new RdmaError('ERR_CLOSED', 'The job of runRanks has ended, since a rank has failed.'));
    }
  }

  async #open(launcher: Launcher): Promise<World> {
    const world = await openWorld({
      engine: this.#engines[launcher.rank],
      launcher,
      place: await launcher.place(),
      site: readSiteSettings({}),
      pool: undefined,
      choice: 'shm',
      timeoutMs: MAX_TIMEOUT_MS,
      signal: undefined,
      eagerLimit: undefined,
    });
    world.runtime.calls.onBlock = (request, hasDeadline) => this.#onBlock(world, request, hasDeadline);
    return world;
  }

  #end(error: RdmaError): void {
    this.#timer.stop();
    this.#otherWork?.stop();
    for (const engine of this.#engines) engine.fail(error);
    // It gives the pools back.
    for (const world of this.#worlds) world.close().catch(() => {});
  }

  #tick(): void {
    const runtimes = this.#worlds.map(({ runtime }) => runtime);
    const activity = runtimes.reduce((sum, each) => sum + each.activity, 0);
    const allWait = runtimes.every(({ engine, calls }) => engine.calls.length > 0 && calls.withDeadline === 0);
    const isQuiet =
      !this.#otherWork?.isPending &&
      allWait &&
      runtimes.every(({ runningTasks }) => [...runningTasks].every(({ isOverdue }) => isOverdue));
    this.#quietTicks = isQuiet && activity === this.#activity ? this.#quietTicks + 1 : 0;
    this.#activity = activity;
    this.#timer.start(TICK_MS);
    if (this.#quietTicks === TICKS_TO_DEADLOCK) this.#onDeadlock('Every rank waits, and no message is on its way.');
  }

  /** The other ranks' calls can move on from here, but their programs cannot. */
  #onBlock({ rank }: World, request: Request, hasDeadline: boolean): void {
    for (let quietRounds = 0; quietRounds < TICKS_TO_DEADLOCK && !request.isDone; quietRounds++) {
      serveEvents(0);
      for (const engine of this.#engines) {
        if (engine.poll()) quietRounds = 0;
        engine.wake();
      }
    }
    if (request.isDone || hasDeadline) return;
    const remedy = 'Await the call instead, or start the ranks with `prereg run`.';
    this.#onDeadlock(
      `A blocking call of rank ${rank} waits for ranks that cannot run, since all share its thread. ${remedy}`,
    );
  }

  #onDeadlock(heading: string): void {
    const waiting = this.#worlds.filter(({ runtime }) => runtime.engine.calls.length > 0);
    const lines = waiting.map(({ rank, runtime }) => `Rank ${rank} ${runtime.calls.summary()}`);
    const deadlock = new RdmaError('ERR_DEADLOCK', [heading, ...lines].join('\n'));
    const closers = this.#programs.filter((_, rank) => this.#engines[rank].refusal !== undefined);
    this.#isDeadlocked = true;
    this.#end(deadlock);
    within(CLOSER_MS, Promise.all(closers)).then(() => this.#reject(deadlock), this.#reject);
  }
}

/**
 * Runs `program` as each rank of a world, all in this thread, so that closures and mocks work. It resolves with their results,
 * in the order of the ranks. It rejects with the first error that a rank throws, or with ERR_DEADLOCK and the pending calls.
 */
export async function runRanks<T>(size: number, program: (world: World) => T | PromiseLike<T>): Promise<T[]> {
  integer('size', size, 1, MAX_RANKS);
  if (typeof program !== 'function') throw invalid('program', 'a function', program);
  return await new Job(size).run(program);
}
