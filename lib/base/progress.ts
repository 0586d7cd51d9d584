// Drives everything that is polled. It spins in microtasks, since a turn of the event loop costs more than a small
// transfer; it puts a source to sleep once that has been quiet; and it lets the event loop turn every 4 ms.

/** Something to poll while an operation waits on it. */
export abstract class Source {
  /** How long to spin without news before sleeping. */
  spinMs = 0.1;
  /** More than one suits a source whose poll costs less than a microtask does. */
  pollsPerTick = 1;
  active = false;
  /** When the source was first seen quiet, or 0 if it has had news since the clock was last read. */
  quietSince = 0;

  /** Whether any operation waits. */
  abstract get busy(): boolean;
  /** Handles what has arrived, without throwing, and says whether anything had. */
  abstract poll(): boolean;
  /** Arranges for the next news to call `wake`, and keeps Node alive until then. */
  abstract sleep(): void;
}

const TURN_MS = 4;
const TICKS_PER_CLOCK = 8;
const settled = Promise.resolve();

const sources: Source[] = [];
let ticking = false;
let ticks = 0;
let awaitingTurn = false;
/** When this turn of the event loop was first seen, or 0. */
let turnStart = 0;

/** Polls the source until it is idle or falls asleep. */
export function wake(source: Source): void {
  source.quietSince = 0;
  if (source.active) return;
  source.active = true;
  sources.push(source);
  if (ticking) return;
  ticking = true;
  settled.then(tick);
}

function onTurn(): void {
  turnStart = 0;
  if (!awaitingTurn) return;
  awaitingTurn = false;
  tick();
}

function turnIsOver(now: number): boolean {
  if (turnStart === 0) {
    turnStart = now;
    setImmediate(onTurn);
  }
  return now - turnStart > TURN_MS;
}

/** Whether the source still needs polling. `now` is 0 on ticks that do not read the clock. */
function advance(source: Source, now: number): boolean {
  let polls = source.pollsPerTick;
  while (polls > 0 && !source.poll()) polls--;
  if (polls > 0) source.quietSince = 0;
  else if (now !== 0 && source.quietSince === 0) source.quietSince = now;
  else if (now !== 0 && now - source.quietSince > source.spinMs && source.busy) {
    source.sleep();
    // What arrived just before the arming raises no notification.
    if (!source.poll()) return false;
    source.quietSince = 0;
  }
  return source.busy;
}

function tick(): void {
  const now = ++ticks === TICKS_PER_CLOCK ? performance.now() : 0;
  if (now !== 0) {
    ticks = 0;
    awaitingTurn = turnIsOver(now);
    if (awaitingTurn) return;
  }
  for (let i = 0; i < sources.length; ) {
    const source = sources[i];
    if (advance(source, now)) i++;
    else {
      source.active = false;
      sources[i] = sources[sources.length - 1];
      sources.pop();
    }
  }
  ticking = sources.length > 0;
  if (ticking) settled.then(tick);
}
