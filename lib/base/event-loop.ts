// The library's clock, timers and descriptors. They use no global that a test runner may mock, and a blocking call can
// serve them itself while the event loop stands still.
import { core, type LoopHooks, type NativeWatcher } from './core-addon.js';
import { native } from './errors.js';

const NEVER = Number.POSITIVE_INFINITY;
const MAX_SLEEP_MS = 2 ** 31 - 1;

/** Milliseconds on a monotonic clock, and never 0. */
export function now(): number {
  const addon = core();
  addon.readClock();
  return addon.clock[0];
}

let hooks: LoopHooks | undefined;
let turnListeners: (() => void)[] = [];

function loopHooks(): LoopHooks {
  hooks ??= new (core().LoopHooks)(onTurn, onLoopTimer);
  return hooks;
}

function onTurn(): void {
  const listeners = turnListeners;
  turnListeners = [];
  for (const listener of listeners) listener();
}

/** Like `setImmediate`. */
export function atNextTurn(listener: () => void): void {
  if (turnListeners.push(listener) === 1) loopHooks().awaitTurn();
}

/** The timers that are running, as a binary heap with the earliest first. */
const timers: Timer[] = [];
/** The timers and waits that keep Node alive. */
let holders = 0;
/** What the event loop's one timer is set to. It may be earlier than any of ours. */
const loopTimer = { due: NEVER, keepsAlive: false };

function updateLoopTimer(): void {
  const due = timers.length === 0 ? NEVER : timers[0].due;
  const keepsAlive = holders > 0;
  if (due >= loopTimer.due && keepsAlive === loopTimer.keepsAlive && (due < NEVER || !keepsAlive)) return;
  loopTimer.due = due;
  loopTimer.keepsAlive = keepsAlive;
  // With 0, libuv may run the timer again and again without polling.
  loopHooks().setTimer(Math.max(1, Math.min(Math.ceil(due - now()), MAX_SLEEP_MS)), keepsAlive);
}

function onLoopTimer(): void {
  loopTimer.due = NEVER;
  runTimers();
  updateLoopTimer();
}

function runTimers(): void {
  const time = now();
  while (timers.length > 0 && timers[0].due <= time) {
    const timer = timers[0];
    timer.stop();
    timer.callback();
  }
}

/** Moves a timer from a place in the heap to where it belongs. */
function sift(timer: Timer, from: number): void {
  let index = from;
  for (;;) {
    let other = (index - 1) >> 1;
    if (index === 0 || timers[other].due <= timer.due) {
      other = 2 * index + 1;
      if (other + 1 < timers.length && timers[other + 1].due < timers[other].due) other++;
      if (other >= timers.length || timers[other].due >= timer.due) break;
    }
    timers[index] = timers[other];
    timers[index].index = index;
    timers[other] = timer;
    index = other;
  }
  timers[index] = timer;
  timer.index = index;
}

/** Each call with `true` keeps Node alive until one with `false`. */
export function keepNodeAlive(keep: boolean): void {
  holders += keep ? 1 : -1;
  updateLoopTimer();
}

/** Whether Node would exit but for one call of `keepNodeAlive`. */
export function isOnlyOurWaitAlive(): boolean {
  return holders <= 1 && !loopHooks().isAliveWithoutUs();
}

/** Calls back once for each `start`. The callback must not throw. */
export class Timer {
  due = NEVER;
  /** Its place in the heap, or -1. */
  index = -1;

  constructor(
    readonly callback: () => void,
    readonly mode: 'keep alive' | 'background',
  ) {}

  get isRunning(): boolean {
    return this.index >= 0;
  }

  /** Like Node's timers, it takes at least a millisecond. One that is running starts afresh. */
  start(ms: number): this {
    if (!this.isRunning) {
      this.index = timers.push(this) - 1;
      if (this.mode === 'keep alive') holders++;
    }
    this.due = now() + Math.max(ms, 1);
    sift(this, this.index);
    updateLoopTimer();
    return this;
  }

  stop(): void {
    if (!this.isRunning) return;
    const last = timers.pop() as Timer;
    if (last !== this) sift(last, this.index);
    this.index = -1;
    if (this.mode === 'keep alive') keepNodeAlive(false);
  }
}

export function delay(ms: number): Promise<void> {
  return new Promise((resolve) => new Timer(resolve, 'keep alive').start(ms));
}

const watchers = new Set<Watcher>();

/** Calls back while a descriptor is readable. The callback must not throw. Node may exit meanwhile, unless told. */
export class Watcher {
  readonly native: NativeWatcher;

  constructor(
    fd: number,
    readonly onReadable: () => void,
  ) {
    this.native = native(() => new (core().Watcher)(fd, onReadable));
    watchers.add(this);
  }

  keepAlive(keep: boolean): void {
    this.native.keepAlive(keep);
  }

  close(): void {
    watchers.delete(this);
    this.native.close();
  }
}

/** Stands in for a turn of the event loop: sleeps in poll(2) for up to `maxMs`, and serves our descriptors and timers. */
export function serveEvents(maxMs: number): void {
  const watched = [...watchers];
  const fds = new Int32Array(watched.map((watcher) => watcher.native.fd));
  const untilTimer = timers.length === 0 ? NEVER : Math.ceil(timers[0].due - now());
  core().pollDescriptors(fds, Math.max(0, Math.min(maxMs, untilTimer)));
  for (const [index, watcher] of watched.entries()) if (fds[index] >= 0 && watchers.has(watcher)) watcher.onReadable();
  runTimers();
}
