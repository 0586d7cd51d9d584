import { deserialize, serialize } from 'node:v8';
import { RdmaError } from '../base/errors.js';

export function encode(value: unknown): Buffer {
  try {
    return serialize(value);
  } catch (cause) {
    throw new RdmaError(
      'ERR_INVALID_ARGUMENT',
      `This value cannot be sent: ${(cause as Error)?.message} Send plain data, such as structuredClone takes.`,
      { cause },
    );
  }
}

export function decode(data: Buffer, from: number, tag: number): unknown {
  try {
    return deserialize(data);
  } catch (cause) {
    throw new RdmaError(
      'ERR_INVALID_ARGUMENT',
      `The message from rank ${from} with tag ${tag} is not a value. Pair recvValue with sendValue, and recv with send.`,
      { cause },
    );
  }
}
