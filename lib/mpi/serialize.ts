// Turns a value into bytes and back, as `structuredClone` would.
import { deserialize, serialize } from 'node:v8';
import { RdmaError } from '../base/errors.js';
import { formatSize } from '../base/size.js';
import { Block } from './block.js';

/** The format has 32 bits for the size of an array, and a newer Node does not check that. */
export const MAX_VALUE: number = 2 ** 32;

export function encodeValue(value: unknown, maxBytes: number = MAX_VALUE): Buffer {
  // It would arrive without its elements.
  if (Block.is(value))
    throw new RdmaError('ERR_INVALID_ARGUMENT', 'A block is not a value. Pass it to send or sendrecv.');
  try {
    const encoded = serialize(value);
    if (encoded.length <= maxBytes) return encoded;
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException)?.code !== 'ERR_BUFFER_TOO_LARGE') {
      const message = `This value cannot be sent: ${(cause as Error)?.message} Send plain data, such as structuredClone takes.`;
      throw new RdmaError('ERR_INVALID_ARGUMENT', message, { cause });
    }
  }
  const message = `A value has at most ${formatSize(maxBytes)} once it is serialized. Pass its large arrays to send.`;
  throw new RdmaError('ERR_TOO_LARGE', message);
}

/** Typed arrays in the value are views of the bytes, so those are copied first if they are part of something larger. */
export function decodeValue(bytes: Uint8Array): unknown {
  if (bytes.length === bytes.buffer.byteLength) return deserialize(bytes);
  const own = Buffer.allocUnsafeSlow(bytes.length);
  own.set(bytes);
  return deserialize(own);
}
