import { invalid, knownOptions, optionalInteger } from './arguments.js';
import { RdmaError } from './errors.js';
import { Timer } from './event-loop.js';

/** Two ways to give up a wait. Once it has rejected, no late byte reaches its buffer. */
export interface WaitOptions {
  /** Gives the call up after this long, with ERR_TIMEOUT. There is no limit if left out. */
  timeoutMs?: number;
  /** Gives the call up when it is aborted, with ERR_ABORTED. */
  signal?: AbortSignal;
}

export const WAIT_OPTIONS = ['timeoutMs', 'signal'] as const;
export const MAX_TIMEOUT_MS = 2 ** 31 - 1;

const waitsOnSignal = new WeakMap<AbortSignal, Set<() => void>>();

/** Waits share one listener: Node warns at the eleventh, and searches all of them for each one more. */
function listenersOf(signal: AbortSignal): Set<() => void> {
  const known = waitsOnSignal.get(signal);
  if (known !== undefined) return known;
  const listeners = new Set<() => void>();
  waitsOnSignal.set(signal, listeners);
  return listeners;
}

function tellListeners(this: AbortSignal): void {
  for (const listener of listenersOf(this)) listener();
}

/** Returns the function that ends it. */
function listen(signal: AbortSignal, listener: () => void): () => void {
  const listeners = listenersOf(signal);
  if (listeners.add(listener).size === 1) signal.addEventListener('abort', tellListeners);
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener('abort', tellListeners);
  };
}

export function abortedError(what: string, signal: AbortSignal | undefined, pending: string): RdmaError {
  return new RdmaError('ERR_ABORTED', `${what} was aborted. ${pending}`.trim(), { cause: signal?.reason });
}

/** Checks a caller's `signal`, which may be left out. */
export function requireNotAborted(what: string, signal: AbortSignal | undefined): void {
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw invalid('signal', 'an AbortSignal', signal);
  if (signal?.aborted) throw abortedError(what, signal, '');
}

/** When a call is cancelled: its timeout and its signal. */
export class Deadline {
  private constructor(
    readonly what: string,
    readonly timeoutMs: number | undefined,
    readonly signal: AbortSignal | undefined,
  ) {}

  /** Returns nothing for a wait without end, and throws if the signal has aborted already. */
  static of(what: string, { timeoutMs, signal }: WaitOptions): Deadline | undefined {
    if (timeoutMs === undefined && signal === undefined) return undefined;
    const deadline = new Deadline(what, optionalInteger('timeoutMs', timeoutMs, 0, MAX_TIMEOUT_MS), signal);
    requireNotAborted(what, signal);
    return deadline;
  }

  /**
   * Calls `cancel` for the timeout and for the signal, as each comes, until the returned function is called. `pending`
   * describes what is being waited for, in whole sentences. `poll` runs just before the timeout counts, since the call
   * may have ended while this thread was computing.
   */
  watch(pending: () => string, cancel: (error: RdmaError) => void, poll?: () => void): () => void {
    const { what, timeoutMs, signal } = this;
    let stopped = false;
    const timer = new Timer(() => {
      poll?.();
      if (!stopped)
        cancel(new RdmaError('ERR_TIMEOUT', `${what} timed out after ${timeoutMs} ms. ${pending()}`.trim()));
    }, 'keep alive');
    if (timeoutMs !== undefined) timer.start(timeoutMs);
    const stopListening = signal && listen(signal, () => cancel(abortedError(what, signal, pending())));
    return () => {
      stopped = true;
      timer.stop();
      stopListening?.();
    };
  }
}

/** For a call that has no other options. */
export function deadlineOf(caller: string, options: WaitOptions | undefined): Deadline | undefined {
  return options === undefined ? undefined : Deadline.of(caller, knownOptions(caller, options, WAIT_OPTIONS));
}
