// The one owner of polling, sleeping and yielding in a thread.
//
// While a call waits, its source is polled from microtasks, since a turn of the event loop costs more than a small
// transfer. A source that has been quiet for its spin time is put to sleep on a descriptor. Microtasks keep the event
// loop from turning, so polls and calls share a yield budget: once it is spent, both wait for the next turn.
// A blocking call runs the same steps in a plain loop, and serves the library's descriptors and timers itself.
import { atNextTurn, now, serveEvents } from './event-loop.js';
import { DOUBLE_ZERO } from './size.js';

/** The yield budget. */
const TURN_MS = 4;
/** The clock is read once in up to this many steps, while that takes less than CLOCK_GAP_MS. */
const MAX_STEPS_PER_CLOCK = 16;
const CLOCK_GAP_MS = 0.1;
/** About what it takes to wake a sleeper. */
const MIN_SPIN_MS = 0.04;
/** A source that its callers keep using is still polled in one of this many ticks. */
const TICKS_PER_POLL = 8;
/** A worker can be terminated only between two sleeps. */
const MAX_BLOCKED_MS = 250;

export const SETTLED: Promise<void> = Promise.resolve();

/** Something to poll while a call waits on it. */
export abstract class Source {
  /** The longest that it spins without news before it sleeps. */
  maxSpinMs = 0.1;
  /** More than one suits a source whose poll costs less than a microtask does. */
  pollsPerTick = 1;
  /** News may come while no call waits, so it is put to sleep then too. */
  listens = false;

  // The rest of its fields belong to this file.
  active = false;
  /** A call has used it since the last tick. */
  used = false;
  /** It is to be woken at the next turn of the event loop. */
  due = false;
  /** A tick has put it to sleep, and none has come since. */
  asleep = false;
  skippedTicks = 0;
  /** Short while its waits are long, when spinning only wastes a core. */
  spinMs = Number.POSITIVE_INFINITY;
  /** Its latest news came after more than its longest spin. */
  waitedLong = false;
  /** When it was first seen quiet, or 0. */
  quietSince = DOUBLE_ZERO;
  /** The same for a wait that has slept. */
  sleptSince = DOUBLE_ZERO;

  /** Whether any call waits. */
  abstract get busy(): boolean;
  /** Handles what has arrived, without throwing, and says whether anything had. */
  abstract poll(): boolean;
  /**
   * Arranges for the next news to call `wake`, and keeps Node alive until then if it is busy. Any poll but the next may undo
   * that, so whoever polls it outside a tick calls `wake` or `markUsed` too.
   */
  abstract sleep(): void;
}

// In an object, since a variable that holds a fraction is allocated at each store.
const budget = {
  /** The latest reading of the clock. */
  time: DOUBLE_ZERO,
  stepsLeft: 1,
  stepsPerClock: 1,
  /** When this turn of the event loop was first seen, or 0. */
  turnStart: DOUBLE_ZERO,
  spent: false,
  /** When the descriptors and timers were last served. */
  servedAt: DOUBLE_ZERO,
};

const active: Source[] = [];
let ticking = false;
let nextTurn: Promise<void> | undefined;

function readClock(): void {
  const time = now();
  budget.stepsPerClock =
    time - budget.time < CLOCK_GAP_MS ? Math.min(budget.stepsPerClock + 1, MAX_STEPS_PER_CLOCK) : 1;
  budget.stepsLeft = budget.stepsPerClock;
  budget.time = time;
  if (budget.turnStart === 0) {
    budget.turnStart = time;
    budget.servedAt = time;
    atNextTurn(renewBudget);
  }
  budget.spent = time - budget.turnStart > TURN_MS;
}

function renewBudget(): void {
  budget.turnStart = 0;
  budget.spent = false;
  budget.stepsLeft = 1;
  nextTurn = undefined;
}

/** Counts a call or a poll, and says whether it has read the clock. */
function step(): boolean {
  if (--budget.stepsLeft > 0) return false;
  readClock();
  return true;
}

/** Counts a call or a poll against the yield budget. If that is spent, its promise settles only after `afterTurn`. */
export function mustYield(): boolean {
  step();
  return budget.spent;
}

export function afterTurn(): Promise<void> {
  nextTurn ??= new Promise((resolve) => atNextTurn(resolve));
  return nextTurn;
}

/** `instanceof` misses a native promise once a program has replaced the global `Promise`. */
export function isPromise<T>(value: T | Promise<T>): value is Promise<T> {
  return typeof (value as Promise<T> | undefined)?.then === 'function';
}

/** The promise of a call that has ended at once. */
export function resolved<T>(value: T): Promise<T> {
  return mustYield() ? resolveAfterTurn(value) : Promise.resolve(value);
}

/** The same for a call without a result. */
export function resolvedVoid(): Promise<void> {
  return mustYield() ? afterTurn() : SETTLED;
}

/** What to resolve a call's pending promise with. */
export function withinBudget<T>(value: T): T | Promise<T> {
  return mustYield() ? resolveAfterTurn(value) : value;
}

/** Apart from `resolved`, which would otherwise allocate room for this closure on every call. */
function resolveAfterTurn<T>(value: T): Promise<T> {
  return afterTurn().then(() => value);
}

export function rejected(thrown: unknown): Promise<never> {
  return mustYield() ? afterTurn().then(() => Promise.reject(thrown)) : Promise.reject(thrown);
}

/** For a call that seldom ends at once, but may: it settles only after the event loop has had its due turn. */
export async function yielding<T>(call: () => Promise<T>): Promise<T> {
  try {
    return await call();
  } finally {
    if (mustYield()) await afterTurn();
  }
}

/** Polls the source until it is idle or falls asleep. */
export function wake(source: Source): void {
  source.quietSince = 0;
  if (source.active) return;
  source.active = true;
  active.push(source);
  if (ticking) return;
  ticking = true;
  SETTLED.then(tick);
}

/** For a call that has done its own polling. Ticks would only slow the next call, so they wait for the next turn. */
export function markUsed(source: Source): void {
  source.used = true;
  if (!source.due) wakeAtNextTurn(source);
}

function wakeAtNextTurn(source: Source): void {
  source.due = true;
  atNextTurn(() => {
    source.due = false;
    if (source.used || !source.asleep) wake(source);
    source.used = false;
  });
}

function pollOften(source: Source, times: number): boolean {
  let polls = times;
  while (polls > 0 && !source.poll()) polls--;
  if (polls === 0) return false;
  source.quietSince = 0;
  source.waitedLong = source.sleptSince !== 0 && now() - source.sleptSince > source.maxSpinMs;
  if (source.sleptSince !== 0) {
    source.spinMs = source.waitedLong ? Math.max(source.spinMs / 4, MIN_SPIN_MS) : Infinity;
    source.sleptSince = 0;
  }
  return true;
}

/** After polls without news. `waiting` is whether any call waits. */
function fallsAsleep(source: Source, waiting: boolean): boolean {
  const { time } = budget;
  if (source.quietSince === 0) source.quietSince = time;
  source.spinMs = Math.min(source.spinMs, source.maxSpinMs);
  if (time - source.quietSince < (waiting ? source.spinMs : Math.min(source.spinMs, MIN_SPIN_MS))) return false;
  source.sleep();
  // What arrived just before the arming raises no notification.
  if (pollOften(source, 1)) return false;
  if (!waiting) source.sleptSince = 0;
  else if (source.sleptSince === 0) source.sleptSince = source.quietSince;
  return true;
}

/** Says whether the source needs more ticks. */
function advance(source: Source, hasTime: boolean): boolean {
  source.asleep = false;
  if (source.used) {
    source.used = false;
    source.quietSince = 0;
    if (!source.busy) return false;
    if (++source.skippedTicks % TICKS_PER_POLL !== 0) return true;
  }
  const news = pollOften(source, source.busy && !source.waitedLong ? source.pollsPerTick : 1);
  if (!source.busy && !source.listens) return false;
  source.asleep = !news && hasTime && fallsAsleep(source, source.busy);
  return !source.asleep;
}

function tick(): void {
  const hasTime = step();
  if (budget.spent) {
    afterTurn().then(tick);
    return;
  }
  for (let i = 0; i < active.length; ) {
    const source = active[i];
    if (advance(source, hasTime)) i++;
    else {
      source.active = false;
      active[i] = active[active.length - 1];
      active.pop();
    }
  }
  ticking = active.length > 0;
  if (ticking) SETTLED.then(tick);
}

/** Polls in the caller's own microtask until the wait ends, the budget is spent, or `quietPolls` in a row bring nothing. */
export function spin(source: Source, wait: { readonly isDone: boolean }, quietPolls: number): void {
  const polls = source.waitedLong ? 1 : quietPolls;
  while (!wait.isDone && pollOften(source, polls) && !wait.isDone && !mustYield());
}

function serve(source: Source, maxMs: number): void {
  serveEvents(maxMs);
  budget.servedAt = now();
  budget.stepsLeft = 1;
  markUsed(source);
  pollOften(source, 1);
}

/** Counts a blocking call against the yield budget. Where others would yield, it serves the descriptors and timers. */
export function serveIfDue(source: Source): boolean {
  if (!step()) return false;
  if (budget.time - budget.servedAt > TURN_MS) serve(source, 0);
  return true;
}

/** Polls, and sleeps in poll(2), until the wait ends. */
export function block(source: Source, wait: { readonly isDone: boolean }): void {
  source.quietSince = 0;
  while (!wait.isDone) {
    const news = pollOften(source, source.pollsPerTick);
    if (wait.isDone) return;
    if (serveIfDue(source) && !news && !wait.isDone && fallsAsleep(source, true) && !wait.isDone) {
      serve(source, MAX_BLOCKED_MS);
    }
  }
}
