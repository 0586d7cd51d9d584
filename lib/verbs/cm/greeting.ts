// What our two ends tell each other while they connect.
//
// The request and the reply of the connection manager each carry a greeting as their private data. It marks the sender
// as one of ours, and gives the size of its `data`. That follows as the first message on the queue pair, since a
// request has room for only 56 bytes. Another program sends no greeting, and gets neither a greeting nor a message.
//
// | Offset | Bytes | Field, big-endian                  |
// |      0 |     8 | MAGIC                              |
// |      8 |     1 | VERSION                            |
// |      9 |     1 | In a rejection, the reason         |
// |     10 |     2 | The port's MTU                     |
// |     12 |     4 | The port's message limit           |
// |     16 |     4 | The size of `data`, or 0 for none  |
import { types } from 'node:util';
import { invalid } from '../../base/arguments.js';
import { RdmaError } from '../../base/errors.js';
import { firstLineOf } from '../../base/load-addon.js';
import { KiB } from '../../base/size.js';
import { MTUS } from '../addressing.js';

const MAGIC = 'PREREGCM';
const VERSION = 1;
const GREETING_BYTES = 20;
const MAX_DATA_BYTES = 4 * KiB;

const REFUSALS = ['protocol', 'busy', 'wrong-device', 'failed'] as const;
/** Why a listener rejects a request. */
export type Refusal = (typeof REFUSALS)[number];

export interface Greeting {
  mtu: number;
  maxMessageBytes: number;
  dataBytes: number;
}

function header(): Buffer {
  const bytes = Buffer.alloc(GREETING_BYTES);
  bytes.write(MAGIC, 'latin1');
  bytes[8] = VERSION;
  return bytes;
}

function isOurs(bytes: Buffer): boolean {
  return bytes.length >= GREETING_BYTES && bytes.toString('latin1', 0, MAGIC.length) === MAGIC;
}

function protocolError(what: string): RdmaError {
  return new RdmaError('ERR_PROTOCOL', `The peer sent ${what}. Run the same version of rdma-prereg at both ends.`);
}

export function encodeGreeting({ mtu, maxMessageBytes, dataBytes }: Greeting): Buffer {
  const bytes = header();
  bytes.writeUInt16BE(mtu, 10);
  bytes.writeUInt32BE(maxMessageBytes, 12);
  bytes.writeUInt32BE(dataBytes, 16);
  return bytes;
}

/** Returns nothing for the private data of another program. */
export function parseGreeting(bytes: Buffer): Greeting | undefined {
  if (!isOurs(bytes)) return undefined;
  if (bytes[8] !== VERSION) throw protocolError(`a greeting of version ${bytes[8]}, and ours is ${VERSION}`);
  const [mtu, maxMessageBytes, dataBytes] = [bytes.readUInt16BE(10), bytes.readUInt32BE(12), bytes.readUInt32BE(16)];
  if (!MTUS.includes(mtu) || maxMessageBytes < MAX_DATA_BYTES || dataBytes > MAX_DATA_BYTES) {
    throw protocolError('a greeting that is not valid');
  }
  return { mtu, maxMessageBytes, dataBytes };
}

export function encodeRefusal(refusal: Refusal): Buffer {
  const bytes = header();
  bytes[9] = REFUSALS.indexOf(refusal);
  return bytes;
}

export function parseRefusal(bytes: Buffer): Refusal | undefined {
  return isOurs(bytes) ? REFUSALS[bytes[9]] : undefined;
}

/** A replacer for JSON.stringify, which would drop these values or turn them into others in silence. */
function refuseLosses(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const given = this[key];
  const isLost =
    ['bigint', 'function', 'symbol'].includes(typeof value) ||
    (typeof value === 'number' && !Number.isFinite(value)) ||
    [ArrayBuffer.isView, types.isAnyArrayBuffer, types.isMap, types.isSet, types.isPromise].some((is) => is(given));
  if (isLost) throw invalid(key === '' ? 'data' : `'${key}' in data`, 'a value that survives JSON', given);
  return value;
}

/** Checks the option `data`. It gives no bytes if that was left out. */
export function encodeData(data: unknown): Buffer {
  let bytes: Buffer;
  try {
    bytes = Buffer.from(JSON.stringify(data, refuseLosses) ?? '');
  } catch (cause) {
    if (cause instanceof RdmaError) throw cause;
    const message = `data cannot be written as JSON (${firstLineOf(Object(cause))}). Pass plain objects and arrays.`;
    throw new RdmaError('ERR_INVALID_ARGUMENT', message, { cause });
  }
  if (bytes.length <= MAX_DATA_BYTES) return bytes;
  throw new RdmaError(
    'ERR_TOO_LARGE',
    `data takes ${bytes.length} bytes as JSON, and the limit is ${MAX_DATA_BYTES}. Send the rest with qp.send.`,
  );
}

/** `received` is the size of the message that came into `bytes`, which are as many as the greeting gave. */
export function parseData(bytes: Buffer, received: number): unknown {
  if (received !== bytes.length) throw protocolError(`${received} bytes of data after announcing ${bytes.length}`);
  try {
    return bytes.length === 0 ? undefined : JSON.parse(bytes.toString());
  } catch {
    throw protocolError('data that is not JSON');
  }
}
