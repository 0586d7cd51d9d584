// The CPU's accesses never wait, so a loop of them would keep timers and messages out for ever.
import { Fifo } from '../../base/fifo.js';

const TURN_MS = 1;

const backlog = new Fifo<() => void>();
/** When the first task of this turn of the event loop ran, or 0. */
let turnStart = 0;

function turnHasTime(): boolean {
  const now = performance.now();
  if (turnStart === 0) {
    turnStart = now;
    setImmediate(onTurn);
  }
  return now - turnStart < TURN_MS;
}

function onTurn(): void {
  turnStart = 0;
  while (backlog.length > 0 && turnHasTime()) backlog.shift()?.();
}

/** Runs a task, which must not throw: now, or in a later turn of the event loop if this one has lasted long. */
export function pace(task: () => void): void {
  if (backlog.length === 0 && turnHasTime()) task();
  else backlog.push(task);
}
