// What each of a device's asynchronous events calls for. It decides, and the device context acts.
import type { DeviceEvent, NativePortAttributes } from './addon.js';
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
  /** For what only a link between ranks has: a shared receive queue, or a datagram port. */
  | 'fail-links'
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
      return subject === 0 ? 'fail-links' : 'fail-queue-pair';
    case CQ_ERR:
      return subject === 0 ? 'fail-links' : 'fail-completion-queue';
    case SRQ_ERR:
      return 'fail-links';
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
