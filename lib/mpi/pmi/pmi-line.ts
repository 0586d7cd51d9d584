// PMI-1's wire format: lines of `name=value` fields, of which the first is `cmd`.
import { show } from '../../base/arguments.js';
import { RdmaError } from '../../base/errors.js';

export type PmiMessage = ReadonlyMap<string, string>;
export type PmiFields = Readonly<Record<string, string | number>>;

/** Launchers keep to 1 KiB, or to 4 KiB for a value. */
export const MAX_LINE = 8192;
/** The name of the store of `prereg run`, by which a rank knows it. */
export const OWN_STORE = 'prereg-run';
const NAME = /^[\w.-]+$/;
const VALUE = /^[!-~]*$/;

function malformed(fault: string, line: string): RdmaError {
  return new RdmaError('ERR_PROTOCOL', `A PMI-1 line ${fault}: ${show(line)}.`);
}

export function formatLine(command: string, fields: PmiFields = {}): string {
  const words = Object.entries({ cmd: command, ...fields }).map(([name, value]) => {
    if (!VALUE.test(String(value))) throw malformed('cannot carry this value', String(value));
    return `${name}=${value}`;
  });
  return `${words.join(' ')}\n`;
}

export function parseLine(line: string): PmiMessage {
  if (!/^[ -~]*$/.test(line)) throw malformed('is not printable ASCII', line);
  if (!/^cmd=[!-~]/.test(line)) throw malformed('does not start with a command', line);
  const message = new Map<string, string>();
  let previous = '';
  for (const word of line.split(' ')) {
    if (word === '') continue;
    const equals = word.indexOf('=');
    if (equals < 0 && (previous === 'msg' || previous === 'error_msg')) {
      message.set(previous, `${message.get(previous)} ${word}`);
      continue;
    }
    previous = word.slice(0, Math.max(equals, 0));
    if (!NAME.test(previous)) throw malformed('has a field without a name', line);
    if (message.has(previous)) throw malformed('repeats a field', line);
    message.set(previous, word.slice(equals + 1));
  }
  return message;
}

/** Cuts a stream into messages. Once it has thrown, the stream is of no more use. */
export class PmiReader {
  #partial = '';

  read(text: string): PmiMessage[] {
    const lines = (this.#partial + text).split('\n');
    const long = lines.find((line) => line.length > MAX_LINE);
    if (long !== undefined) throw malformed(`is longer than ${MAX_LINE} bytes`, long);
    this.#partial = lines.pop() as string;
    return lines.map(parseLine);
  }
}

/** Launchers report a failure in one of two fields, and may leave out both on success. */
export function succeeded(reply: PmiMessage): boolean {
  return (reply.get('rc') ?? '0') === '0' && (reply.get('info') ?? 'ok') === 'ok';
}

/** A value may hold no space or `=`, and may not be empty. */
export function encodeValue(text: string): string {
  return `b${Buffer.from(text).toString('base64url')}`;
}

export function decodeValue(value: string): string {
  const text = Buffer.from(value.slice(1), 'base64url').toString();
  if (encodeValue(text) !== value) throw malformed('holds a value that no rank wrote', value);
  return text;
}
