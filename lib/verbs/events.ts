// A device's asynchronous events: what each calls for, and whether an outage of the port lasts. The device context acts.

import { RdmaError, toRdmaError } from '../base/errors.js';
import { Timer } from '../base/event-loop.js';
import { roundUp } from '../base/size.js';
import { trace } from '../base/trace.js';
import type { DeviceEvent, NativeContext, NativePortAttributes } from './addon.js';
import { retryMsOf } from './addressing.js';
import { gidText } from './gid.js';
import type { LocalPort } from './port-choice.js';

// Values of ibv_event_type.
const CQ_ERR = 0;
const QP_FATAL = 1;
const QP_REQ_ERR = 2;
const QP_ACCESS_ERR = 3;
const DEVICE_FATAL = 8;
const PORT_ACTIVE = 9;
const PORT_ERR = 10;
const LID_CHANGE = 11;
const SRQ_ERR = 14;
const GID_CHANGE = 18;

const ACTIVE_STATES = [4, 5];

type Reaction =
  | 'fail-device'
  | 'fail-queue-pair'
  | 'fail-completion-queue'
  /** For what only the transport between ranks has: a shared receive queue, or a datagram port. */
  | 'fail-transports'
  | 'check-port'
  | 'ignore';

/** `port` is the one that we use. */
export function reactionTo({ type, subject }: DeviceEvent, port: number): Reaction {
  switch (type) {
    case DEVICE_FATAL:
      return 'fail-device';
    case QP_FATAL:
    case QP_REQ_ERR:
    case QP_ACCESS_ERR:
      return subject === 0 ? 'fail-transports' : 'fail-queue-pair';
    case CQ_ERR:
      return subject === 0 ? 'fail-transports' : 'fail-completion-queue';
    case SRQ_ERR:
      return 'fail-transports';
    // None of these ends a connection by itself: retries outlast a short outage, and most changes are to other GIDs.
    case PORT_ACTIVE:
    case PORT_ERR:
    case LID_CHANGE:
    case GID_CHANGE:
      return subject === port ? 'check-port' : 'ignore';
    default:
      return 'ignore';
  }
}

/** Why peers cannot reach the address that we gave them, if so. `gid` is what our slot of the table holds now. */
export function portFault(
  local: Pick<LocalPort, 'linkLayer' | 'lid' | 'gid'>,
  now: Pick<NativePortAttributes, 'state' | 'lid'>,
  gid: string | undefined,
): string | undefined {
  if (!ACTIVE_STATES.includes(now.state)) return 'is down';
  if (local.linkLayer === 'infiniband') return now.lid === local.lid ? undefined : `has lost its LID ${local.lid}`;
  return gid === local.gid ? undefined : `has lost its GID ${local.gid}`;
}

/** Tells an outage of the port that lasts from one that passes. */
export class PortWatch {
  readonly #context: NativeContext;
  readonly #local: LocalPort;
  readonly #onLost: (error: RdmaError) => void;
  /** Longer than a request's retries last, so it ends only waits that nothing else would, such as a receive's. */
  readonly #graceMs: number;
  readonly #timer = new Timer(() => this.#expire(), 'background');

  /** `onLost` is called after each period of grace, for as long as the outage lasts. */
  constructor(context: NativeContext, local: LocalPort, onLost: (error: RdmaError) => void) {
    this.#context = context;
    this.#local = local;
    this.#onLost = onLost;
    this.#graceMs = roundUp(2 * retryMsOf(local), 1000);
  }

  /** Looks at the port, and returns what is wrong with it. */
  check(): string | undefined {
    const fault = this.#fault();
    trace('%s port %d %s', this.#local.name, this.#local.port, fault ?? 'is usable');
    if (fault === undefined) this.stop();
    else if (!this.#timer.isRunning) this.#timer.start(this.#graceMs);
    return fault;
  }

  stop(): void {
    this.#timer.stop();
  }

  #fault(): string | undefined {
    const { port, gidIndex } = this.#local;
    try {
      const entry = this.#context.queryGid(port, gidIndex);
      return portFault(this.#local, this.#context.queryPort(port), entry && gidText(entry.raw));
    } catch (thrown) {
      return `cannot be queried (${toRdmaError(thrown).message})`;
    }
  }

  #expire(): void {
    const fault = this.check();
    if (fault === undefined) return;
    const { name, port } = this.#local;
    this.#onLost(
      new RdmaError(
        'ERR_PEER_UNREACHABLE',
        `Our own port, ${name} port ${port}, ${fault}, and has not recovered in ${this.#graceMs / 1000} s. Check it with ` +
          '`prereg doctor`, then open the device again and connect a new queue pair at both ends.',
      ),
    );
  }
}
