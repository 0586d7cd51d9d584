// What `prereg run` asks of its ranks, through their environment, and what any launcher needs of their output.
import { isMainThread } from 'node:worker_threads';

/** Set if the launcher wants to hear of each rank's progress. */
export const REPORTS_PROGRESS = 'PREREG_RUN_PROGRESS';
/** The directory in which each rank leaves its timeline, under its number. */
export const TRACE_DIRECTORY = 'PREREG_RUN_TRACE';
/** Set if a rank waits for a debugger, so that `init` must wait for that rank. */
export const IS_DEBUGGED = 'PREREG_RUN_DEBUGGED';
/** The user's NODE_OPTIONS, to which the launcher has added. */
export const OWN_NODE_OPTIONS = 'PREREG_RUN_NODE_OPTIONS';

/** A stream over a pipe or a socket. */
interface PipeStream {
  _handle?: { setBlocking?(blocking: boolean): void } | null;
  _write(...args: never[]): void;
}

const unbuffered = new WeakSet<PipeStream>();

/**
 * Node keeps what a pipe has no room for until the event loop turns, and drops it at a throw or an exit. It writes to files
 * and terminals at once, and this is how it does so for a terminal. A child that inherits the pipe can undo that at any
 * time, so it is done before each write.
 */
export function writeOutputAtOnce(): void {
  for (const stream of (isMainThread ? [process.stdout, process.stderr] : []) as PipeStream[]) {
    if (stream._handle?.setBlocking === undefined || unbuffered.has(stream)) continue;
    const write = stream._write;
    unbuffered.add(stream);
    stream._handle.setBlocking(true);
    stream._write = (...args) => {
      stream._handle?.setBlocking?.(true);
      write.apply(stream, args);
    };
  }
}
