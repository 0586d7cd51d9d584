import { remedyFor } from './limits.js';

/** The stable cause of a failure. docs/errors.md gives each one's remedy. */
export type ErrorCode =
  | 'ERR_INVALID_ARGUMENT'
  | 'ERR_UNKNOWN_OPTION'
  | 'ERR_OUT_OF_RANGE'
  | 'ERR_TOO_LARGE'
  | 'ERR_CLOSED'
  | 'ERR_POOL_FULL'
  | 'ERR_FOREIGN_BUFFER'
  | 'ERR_FREED'
  | 'ERR_DETACHED'
  | 'ERR_MEMLOCK'
  | 'ERR_NO_ADDON'
  | 'ERR_NO_VERBS'
  | 'ERR_NO_RDMACM'
  | 'ERR_NO_DEVICE'
  | 'ERR_NO_MODULE'
  | 'ERR_TOO_MANY_MAPPINGS'
  | 'ERR_PROXY_DIED'
  | 'ERR_NO_ATOMICS'
  | 'ERR_WRONG_DEVICE'
  | 'ERR_ADDRESS_IN_USE'
  | 'ERR_CONNECTION_REFUSED'
  | 'ERR_DISCONNECTED'
  | 'ERR_NOT_CONNECTED'
  | 'ERR_ALREADY_CONNECTED'
  | 'ERR_REMOTE_ACCESS'
  | 'ERR_TRUNCATED'
  | 'ERR_PEER_UNREACHABLE'
  | 'ERR_QUEUE_PAIR_FAILED'
  | 'ERR_ABORTED'
  | 'ERR_TIMEOUT'
  | 'ERR_LAUNCHER'
  | 'ERR_MISMATCH'
  | 'ERR_OPERATOR'
  | 'ERR_TASK_FAILED'
  | 'ERR_DEADLOCK'
  | 'ERR_RANK_FAILED'
  | 'ERR_PROTOCOL'
  | 'ERR_SYSTEM';

/** What an error carries beside its code, where there is such a thing. */
export interface ErrorDetails {
  /** The positive C errno. */
  errno?: number;
  /** The name of the verb or system call. */
  verb?: string;
  /** A rank of the world. */
  rank?: number;
  /** The index of a task of `map`. */
  index?: number;
  /** The earlier error that led to this one. */
  cause?: unknown;
}

/** Every failure of this package. */
export class RdmaError extends Error {
  /** What to test for. The wording of the message may change. */
  readonly code: ErrorCode;
  /** The positive C errno of a failed verb or system call. */
  declare readonly errno?: number;
  /** The verb or system call that failed. */
  declare readonly verb?: string;
  /** The rank that the failure concerns. */
  declare readonly rank?: number;
  /** The task of `map` that has failed. */
  declare readonly index?: number;

  constructor(code: ErrorCode, message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    if (details.errno !== undefined) this.errno = details.errno;
    if (details.verb !== undefined) this.verb = details.verb;
    if (details.rank !== undefined) this.rank = details.rank;
    if (details.index !== undefined) this.index = details.index;
  }
}
RdmaError.prototype.name = 'RdmaError';

/** Turns whatever an addon or Node threw into our one class. */
export function toRdmaError(thrown: unknown): RdmaError {
  if (thrown instanceof RdmaError) return thrown;
  const { message, errno, verb, syscall } = Object(thrown) as NodeJS.ErrnoException & { verb?: string };
  const details = { errno: errno && Math.abs(errno), verb: verb ?? syscall };
  const remedy = remedyFor(details.errno, details.verb);
  const text = message ?? String(thrown);
  return new RdmaError('ERR_SYSTEM', remedy === undefined ? text : `${text}. ${remedy}`, {
    ...details,
    cause: verb === undefined ? thrown : undefined,
  });
}

/** Runs a call into an addon. */
export function native<T>(call: () => T): T {
  try {
    return call();
  } catch (thrown) {
    throw toRdmaError(thrown);
  }
}

export function hasCode(thrown: unknown, code: ErrorCode): thrown is RdmaError {
  return thrown instanceof RdmaError && thrown.code === code;
}

export function closedError(what: string): RdmaError {
  return new RdmaError('ERR_CLOSED', `The ${what} is closed. Make a new one, or close it only after its last use.`);
}

/**
 * The same error with the present stack. Made in a promise's reaction, that stack names the functions which await the
 * promise, where the original names only the code that found the failure.
 */
export function withCallerStack(thrown: unknown): unknown {
  if (!(thrown instanceof RdmaError)) return thrown;
  const copy = new RdmaError(thrown.code, thrown.message, thrown);
  Error.captureStackTrace(copy, withCallerStack);
  return copy;
}

/** To resolve a pending promise with, in place of rejecting it: the error's stack then shows who awaits that promise. */
export function rejection(thrown: unknown): Promise<never> {
  // V8 finds the awaiting functions only once the pending promise has adopted this one, which takes a microtask.
  return Promise.resolve()
    .then()
    .then(() => {
      throw withCallerStack(thrown);
    });
}
