import { integer, invalid, knownOptions, oneOf } from '../base/arguments.js';
import { MAX_TIMEOUT_MS, requireNotAborted } from '../base/deadline.js';
import { RdmaError } from '../base/errors.js';
import { formatSize, parseSize, type Size } from '../base/size.js';
import { trace } from '../base/trace.js';
import { Pool } from '../memory/pool.js';
import { Engine } from './engine.js';
import { MAX_EAGER_LIMIT, MAX_RANKS } from './link.js';
import { findLauncher } from './pmi/find-launcher.js';
import { TRANSPORT_CHOICES, type TransportChoice } from './transport-choice.js';
import { connectTransports } from './transports.js';
import { World } from './world.js';

export interface InitOptions {
  /** Over verbs it needs a device and a `remoteAccess` of `'read'`. If left out, one is made that grows on demand. */
  pool?: Pool;
  /** `PREREG_TRANSPORT` if left out, or else `'auto'`. */
  transport?: TransportChoice;
  /** How long to wait for the other ranks to call `init`, and for a peer that does not answer. 60,000 if left out. */
  timeoutMs?: number;
  /** Gives up the wait for the other ranks to call `init`, with ERR_ABORTED. It has no effect afterwards. */
  signal?: AbortSignal;
  /** The largest message that is sent before its receive is known. */
  eagerLimit?: Size;
}

function parseEagerLimit(given: Size | undefined): number | undefined {
  const bytes = given === undefined ? undefined : parseSize('eagerLimit', given);
  if (bytes !== undefined && bytes > MAX_EAGER_LIMIT) {
    throw invalid('eagerLimit', `at most ${formatSize(MAX_EAGER_LIMIT)}`, given);
  }
  return bytes;
}

/** Joins the job that the launcher started. Without a launcher, it is a world of one. */
export async function init(options?: InitOptions): Promise<World> {
  const given = knownOptions('init', options, ['pool', 'transport', 'timeoutMs', 'signal', 'eagerLimit']);
  const { pool, signal } = given;
  if (pool !== undefined && !(pool instanceof Pool)) throw invalid('pool', 'a result of createPool or bootLwk', pool);
  pool?.heap.requireOpen();
  const choice =
    given.transport === undefined
      ? oneOf('PREREG_TRANSPORT', process.env.PREREG_TRANSPORT || 'auto', TRANSPORT_CHOICES)
      : oneOf('transport', given.transport, TRANSPORT_CHOICES);
  const timeoutMs = integer('timeoutMs', given.timeoutMs ?? 60_000, 1, MAX_TIMEOUT_MS);
  const eagerLimit = parseEagerLimit(given.eagerLimit);
  requireNotAborted('init', signal);

  const launcher = await findLauncher();
  if (launcher.size > MAX_RANKS) {
    throw new RdmaError('ERR_TOO_LARGE', `A job has at most ${MAX_RANKS} ranks, not ${launcher.size}. Start fewer.`);
  }
  const engine = new Engine(launcher.rank, launcher.size);
  const connected = await connectTransports({ engine, launcher, pool, choice, timeoutMs, signal, eagerLimit });
  trace('rank %d of %d: transport %s', launcher.rank, launcher.size, connected.transport);
  return new World(connected.job, launcher, connected.transport, connected.release);
}
