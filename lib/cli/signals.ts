import { constants } from 'node:os';

const STOPPING = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Unwinds a command whose ranks a signal has ended. */
export class Interrupted extends Error {
  constructor(readonly status: number) {
    super('A signal stopped the command.');
  }
}

let pendingStatus: number | undefined;

function stop(signal: NodeJS.Signals): void {
  pendingStatus ??= 128 + constants.signals[signal];
  // The other listener is a running job's, which ends its ranks and waits for them.
  if (process.listenerCount(signal) === 1) process.exit(pendingStatus);
}

/** From now on a signal ends the process only between synchronous steps, and only when no rank is left. */
export function stopCleanlyOnSignals(): void {
  for (const signal of STOPPING) process.off(signal, stop).prependListener(signal, stop);
}

export function throwIfInterrupted(): void {
  if (pendingStatus !== undefined) throw new Interrupted(pendingStatus);
}
