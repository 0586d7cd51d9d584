// A rank's part in `prereg run --trace`: an event of Chrome's trace format, on a line of its own, as each call begins and ends.
// It wraps the public methods, so that a job without a trace runs none of this.
import { appendFileSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { native } from '../base/errors.js';
import { now, Timer } from '../base/event-loop.js';
import { isPromise } from '../base/progress.js';
import { byteLengthOf } from '../memory/views.js';
import { Communicator } from './communicator.js';
import { OPERATIONS } from './core/meters.js';
import { PointToPoint } from './point-to-point.js';
import { Window } from './windows/window.js';

/** About 150 MB, and as much as a viewer takes from a few ranks. */
const MAX_CALLS = 1_000_000;
const FLUSH_MS = 100;
const FLUSH_LINES = 4096;
const SHOWN_OPTIONS = ['to', 'from', 'rank', 'root', 'tag'];

type Method = (this: unknown, ...args: unknown[]) => unknown;

/** It reads no getter, since that would be one more call of the user's code. */
function argumentsOf(args: readonly unknown[]): Record<string, number> {
  const shown: Record<string, number> = {};
  const options = args.at(-1);
  if (ArrayBuffer.isView(args[0])) shown.bytes = byteLengthOf(args[0]);
  for (const name of typeof options === 'object' && options !== null ? SHOWN_OPTIONS : []) {
    const value: unknown = Object.getOwnPropertyDescriptor(options, name)?.value;
    if (typeof value === 'number') shown[name] = value;
  }
  return shown;
}

class Timeline {
  readonly #rank: number;
  readonly #fd: number;
  readonly #timer = new Timer(() => this.flush(), 'background');
  #lines: string[] = [];
  #calls = 0;
  /** One public method may call another, and is recorded alone. */
  #isInCall = false;
  /** A viewer nests the events of one thread, so calls that overlap take different ones. */
  #lanes = 0;
  readonly #freeLanes: number[] = [];

  constructor(rank: number, path: string) {
    this.#rank = rank;
    this.#fd = native(() => openSync(path, 'a'));
  }

  wrap(name: string, method: Method): Method {
    const timeline = this;
    return function (...args) {
      if (timeline.#calls > MAX_CALLS || timeline.#isInCall) return method.apply(this, args);
      const end = timeline.#begin(name, args);
      let result: unknown;
      timeline.#isInCall = true;
      try {
        result = method.apply(this, args);
        return isPromise(result) ? result.finally(end) : result;
      } finally {
        timeline.#isInCall = false;
        if (!isPromise(result)) end();
      }
    };
  }

  /** A full disk must not fail the program's calls. */
  flush(): void {
    try {
      appendFileSync(this.#fd, this.#lines.splice(0).join(''));
    } catch (thrown) {
      if (this.#calls <= MAX_CALLS)
        process.emitWarning(`The trace ends here. ${(thrown as Error).message}`, 'RdmaWarning');
      this.#calls = MAX_CALLS + 1;
    }
  }

  #begin(name: string, args: readonly unknown[]): () => void {
    const lane = this.#freeLanes.pop() ?? this.#lanes++;
    if (++this.#calls > MAX_CALLS) this.#add(lane, `"ph":"i","s":"p","name":"The trace ends after ${MAX_CALLS} calls"`);
    this.#add(lane, `"ph":"B","name":"${name}","args":${JSON.stringify(argumentsOf(args))}`);
    return () => {
      this.#add(lane, '"ph":"E"');
      this.#freeLanes.push(lane);
    };
  }

  #add(lane: number, fields: string): void {
    const line = `{"pid":${this.#rank},"tid":${lane},"ts":${(1000 * now()).toFixed(3)},${fields}}\n`;
    if (this.#lines.push(line) >= FLUSH_LINES) this.flush();
    else if (!this.#timer.isRunning) this.#timer.start(FLUSH_MS);
  }
}

/** From now on, in this thread. `worldPrototype` has the one `close` that waits. */
export function recordTimeline(directory: string, rank: number, worldPrototype: object): void {
  const timeline = new Timeline(rank, join(directory, String(rank)));
  const names = OPERATIONS.flatMap((name) => [name, `${name}Sync`]);
  for (const prototype of [PointToPoint.prototype, Communicator.prototype, Window.prototype, worldPrototype]) {
    for (const name of names.filter((each) => Object.hasOwn(prototype, each))) {
      if (name === 'close' && prototype !== worldPrototype) continue;
      Reflect.set(prototype, name, timeline.wrap(name, Reflect.get(prototype, name)));
    }
  }
  process.on('exit', () => timeline.flush());
}
