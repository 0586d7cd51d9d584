// The failures of the connection manager, each with its remedy.
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { RdmaError, toRdmaError } from '../../base/errors.js';
import { isShortage } from '../../base/limits.js';
import type { CmEvent } from '../addon.js';
import type { LocalPort } from '../port-choice.js';
import { parseRefusal, type Refusal } from './greeting.js';

const { EACCES, EADDRINUSE, EADDRNOTAVAIL, EHOSTUNREACH, EINVAL, ENETUNREACH, ENODEV, ENOENT } = constants.errno;

// Reasons of a rejection, from the InfiniBand specification.
const NO_LISTENER = 8;
/** The server still had a connection to an earlier queue pair with our number, and has now dropped it. */
const STALE_CONNECTION = 10;

type Port = Pick<LocalPort, 'name' | 'port'>;

const REFUSALS: Record<Refusal, string> = {
  protocol: 'it does not understand our greeting. Run the same version of rdma-prereg at both ends',
  busy: 'its backlog is full. Have it take its connections sooner, or raise its backlog',
  'wrong-device':
    'that address belongs to another device or port than the one it listens with. Connect to an address of that ' +
    'device, or have the server open the other one',
  failed: 'it could not make a queue pair. Run it with NODE_DEBUG=prereg for the cause, such as its memlock limit',
};

/** For a channel that could not be opened. */
export function noRdmacmError(thrown: unknown): RdmaError {
  const { message, verb, errno } = toRdmaError(thrown);
  if (isShortage(errno)) return toRdmaError(thrown);
  const text =
    verb === 'dlopen'
      ? `librdmacm, which did not load (${message}). Install it (on Debian: librdmacm1; on RHEL: librdmacm).`
      : `/dev/infiniband/rdma_cm, which did not open (${message}). As root, run \`modprobe rdma_ucm\`, and pass that ` +
        'file into a container.';
  return new RdmaError('ERR_NO_RDMACM', `listen and connect need ${text}`, { verb, errno });
}

/** `found` is the port that the address resolves to, if it resolves to one. */
export function wrongDeviceError(address: string, own: Port, found: Port | undefined): RdmaError {
  const ours = `${own.name} port ${own.port}`;
  const text =
    found === undefined
      ? `no RDMA device of this host. Use an address on the network of ${ours}, whose interface \`rdma link\` names; ` +
        'on InfiniBand, that is an address of IPoIB.'
      : `${found.name} port ${found.port}, but the device is ${ours}. Pass openDevice({ name: '${found.name}', port: ` +
        `${found.port} }), or use an address on the network of ${own.name}.`;
  return new RdmaError('ERR_WRONG_DEVICE', `The address ${address} resolves to ${text}`);
}

/** `isOurs` says whether the address can be bound with another port. */
export function bindError(thrown: unknown, address: string, port: number, own: Port, isOurs: () => boolean): RdmaError {
  const error = toRdmaError(thrown);
  const { errno, verb } = error;
  // The kernel gives EADDRNOTAVAIL for a port that is taken too, if either listener is on every address.
  if (errno === EADDRINUSE || (errno === EADDRNOTAVAIL && isOurs())) {
    const message = `Another listener has RDMA port ${port}. Close it, choose another port, or leave port out.`;
    return new RdmaError('ERR_ADDRESS_IN_USE', message, { errno, verb });
  }
  if (errno === EACCES) {
    const message = `Only root may listen on port ${port}. Choose one of 1024 or above.`;
    return new RdmaError('ERR_INVALID_ARGUMENT', message, { errno, verb });
  }
  const isForeign = errno === EADDRNOTAVAIL || errno === ENODEV || errno === ENOENT;
  return isForeign ? wrongDeviceError(address, own, undefined) : error;
}

/** For an address or a route that did not resolve, or a request that got no answer. */
export function unreachableError(address: string, own: Port, errno: number): RdmaError {
  if (errno === ENODEV) return wrongDeviceError(address, own, undefined);
  return new RdmaError(
    'ERR_PEER_UNREACHABLE',
    `${address} cannot be reached (${errno > 0 ? getSystemErrorName(-errno) : 'no reason given'}). Check that its ` +
      `host answers a ping from the interface of ${own.name}, and has an RDMA device at that address.`,
    { errno: errno > 0 ? errno : undefined },
  );
}

/** For a call of `rdma_resolve_addr` that threw. */
export function resolveError(thrown: unknown, address: string, own: Port): RdmaError {
  const error = toRdmaError(thrown);
  const { errno = 0 } = error;
  const isOfAddress = [EADDRNOTAVAIL, EHOSTUNREACH, ENETUNREACH, ENODEV].includes(errno);
  return isOfAddress ? unreachableError(address, own, errno) : error;
}

/** Whether the same request may be accepted a little later. */
export function isPassingRejection({ status, privateData }: CmEvent): boolean {
  return status === STALE_CONNECTION || parseRefusal(privateData) === 'busy';
}

/** Whether a handshake failed because the peer dropped it. The CM refuses our next call before we have read that event. */
export function wasDropped(thrown: unknown): boolean {
  const { code, errno, verb } = toRdmaError(thrown);
  if (code === 'ERR_CONNECTION_REFUSED' || code === 'ERR_DISCONNECTED') return true;
  return errno === EINVAL && (verb === 'rdma_init_qp_attr' || verb === 'rdma_establish');
}

export function droppedError(peer: string): RdmaError {
  const message = `${peer} dropped the connection before it was made. Run the server with NODE_DEBUG=prereg for the cause.`;
  return new RdmaError('ERR_CONNECTION_REFUSED', message);
}

export function rejectedError(peer: string, { status, privateData }: CmEvent): RdmaError {
  const refusal = parseRefusal(privateData);
  const other =
    status === NO_LISTENER
      ? 'nothing listens there. Start the server first, and check the host and the port, which is not a TCP port'
      : `it has closed, or does not accept this client (reason ${status}). Look at the server's own output`;
  const message = `${peer} refused the connection: ${refusal === undefined ? other : REFUSALS[refusal]}.`;
  return new RdmaError('ERR_CONNECTION_REFUSED', message);
}

export function disconnectedError(): RdmaError {
  const message = 'The peer has closed the connection, or its process has ended. To go on, connect again.';
  return new RdmaError('ERR_DISCONNECTED', message);
}

export function removedError({ name }: Port): RdmaError {
  return new RdmaError('ERR_NO_DEVICE', `The device ${name} was removed. Open a device again once there is one.`);
}
