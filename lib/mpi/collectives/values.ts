// The collectives of values. Each is one collective of bytes, in which every value has a slot of a fixed size.
//
// A slot holds its value's size, and the value too if that fits. The larger ones follow in a second part, under the same
// tag, so that the call has one place in the order of the collectives. A rank that cannot serialize its value puts the error
// in its slots. That is why a gather gives every rank all the slots: each of them has to learn of it.
import { invalid, show } from '../../base/arguments.js';
import { RdmaError, toRdmaError } from '../../base/errors.js';
import { KiB, roundDown } from '../../base/size.js';
import { BYTE } from '../../memory/element-types.js';
import { EMPTY_SPAN, Span } from '../../memory/span.js';
import { isCount, protocolError } from '../core/envelope.js';
import type { Steps } from '../core/sequence.js';
import { decodeValue, encodeValue, MAX_VALUE } from '../serialize.js';
import { Call, Kind, type Starts } from './call.js';
import type { CollectiveContext } from './context.js';
import { OPERATOR_NAMES, type OperatorName, operatorError, unlessPromise } from './operators.js';
import { signatureOf, VALUES } from './signature.js';

const HEADER_BYTES = 8;
const MAX_SLOT = KiB;
const MIN_SLOT = 128;
/** The slots of all ranks take no more than this, until they are at their smallest. */
const SLOTS_BYTES = 16 * KiB;

/** As a slot's size. The rest of the slot is then the error's message. */
const UNSERIALIZABLE = -1;
const TOO_LARGE = -2;

export type ValueKind = Kind.Broadcast | Kind.Gather | Kind.Scatter | Kind.Allgather | Kind.Alltoall | Kind.Allreduce;

/** One rank's side of a collective of values. It serializes them at once. */
export class ValueExchange {
  /** Those that this rank sends. */
  readonly bytes: number;
  readonly #collectives: CollectiveContext;
  readonly #kind: ValueKind;
  readonly #root: number;
  readonly #signature: number;
  readonly #slotBytes: number;
  readonly #encoded: readonly Buffer[] = [];
  readonly #slots: Buffer;
  readonly #failure: RdmaError | undefined = undefined;

  /** `values` has one for each rank that gets a different one. `operator` is the code of an allreduce's. */
  constructor(
    collectives: CollectiveContext,
    kind: ValueKind,
    root: number,
    values: readonly unknown[],
    operator: number = 0,
  ) {
    const { size, runtime } = collectives;
    const share = Math.max(MIN_SLOT, Math.min(MAX_SLOT, roundDown(SLOTS_BYTES / size, HEADER_BYTES)));
    const slotBytes = kind === Kind.Broadcast ? MAX_SLOT : share;
    this.#collectives = collectives;
    this.#kind = kind;
    this.#root = root;
    this.#signature = signatureOf(kind, VALUES, operator, root, 0);
    this.#slotBytes = slotBytes;
    try {
      this.#encoded = values.map((value) => encodeValue(value));
      const total = this.#encoded.reduce((sum, { length }) => sum + length, 0);
      if (total > MAX_VALUE) throw tooLarge();
    } catch (thrown) {
      const { code, message, cause } = toRdmaError(thrown);
      this.#failure = new RdmaError(code, message, { cause, rank: runtime.engine.rank });
    }
    this.bytes = this.#encoded.reduce((sum, { length }) => sum + length, 0);
    this.#slots = Buffer.allocUnsafe(values.length * slotBytes).fill(0);
    for (let index = 0; index < values.length; index++) this.#fill(index);
  }

  /** Gives the bytes of each value that this rank receives, in the order of their senders. */
  *run(hasDeadline: boolean): Steps<Uint8Array[]> {
    const collectives = this.#collectives;
    const { rank, size, nextTag } = collectives;
    const kind = this.#kind;
    const fromRoot = kind === Kind.Broadcast || kind === Kind.Scatter;
    const slotBytes = this.#slotBytes;
    const isWhole = kind === Kind.Broadcast && rank === this.#root;
    const slots = isWhole ? this.#slots : Buffer.allocUnsafe((fromRoot ? 1 : size) * slotBytes);
    yield collectives.start(this.#firstPart(Span.of('values', this.#slots), Span.of('values', slots)), hasDeadline);

    const sizes = Array.from({ length: slots.length / slotBytes }, (_, index) =>
      this.#sizeIn(slots.subarray(index * slotBytes, (index + 1) * slotBytes), fromRoot ? this.#root : index),
    );
    const large = (bytes: number): number => (bytes > slotBytes - HEADER_BYTES ? bytes : 0);
    const sent = this.#encoded.map(({ length }) => large(length));
    const received = startsOf(sizes.map(large));
    const receives = kind !== Kind.Gather || rank === this.#root;
    let rest: Uint8Array = slots;
    if (sent.some(Boolean) || (receives && received[sizes.length] > 0)) {
      try {
        const parts = this.#encoded.filter((_, index) => sent[index] > 0);
        const input = parts.length === 1 ? parts[0] : Buffer.concat(parts);
        if (received[sizes.length] > MAX_VALUE) throw tooLarge();
        rest = isWhole ? input : Buffer.allocUnsafeSlow(receives ? received[sizes.length] : 0);
        const call = this.#secondPart(Span.of('values', input), Span.of('values', rest), startsOf(sent), received);
        yield collectives.continue(call, nextTag, hasDeadline);
      } catch (thrown) {
        collectives.fail(nextTag, toRdmaError(thrown));
        throw thrown;
      }
    }
    return (receives ? sizes : []).map((bytes, index) => {
      const at = large(bytes) > 0 ? received[index] : index * slotBytes + HEADER_BYTES;
      return (large(bytes) > 0 ? rest : slots).subarray(at, at + bytes);
    });
  }

  #fill(index: number): void {
    const at = index * this.#slotBytes;
    const room = this.#slotBytes - HEADER_BYTES;
    const failure = this.#failure;
    if (failure === undefined) {
      const encoded = this.#encoded[index];
      this.#slots.writeDoubleLE(encoded.length, at);
      if (encoded.length <= room) this.#slots.set(encoded, at + HEADER_BYTES);
    } else {
      this.#slots.writeDoubleLE(failure.code === 'ERR_TOO_LARGE' ? TOO_LARGE : UNSERIALIZABLE, at);
      this.#slots.write(failure.message, at + HEADER_BYTES, room);
    }
  }

  /** It throws the error of a sender that has one. */
  #sizeIn(slot: Buffer, sender: number): number {
    const bytes = slot.readDoubleLE(0);
    if (this.#failure !== undefined) throw this.#failure;
    if (isCount(bytes, MAX_VALUE)) return bytes;
    const rank = this.#collectives.group.worldRankOf(sender);
    if (bytes !== UNSERIALIZABLE && bytes !== TOO_LARGE) throw protocolError(rank, `a value of ${bytes} bytes`);
    const message = `Rank ${rank} has a value that it cannot send. ${slot.toString('utf8', HEADER_BYTES).replace(/\0+$/, '')}`;
    throw new RdmaError(bytes === TOO_LARGE ? 'ERR_TOO_LARGE' : 'ERR_INVALID_ARGUMENT', message, { rank });
  }

  #firstPart(input: Span, output: Span): Call {
    const kind = this.#kind;
    const [signature, root, slotBytes] = [this.#signature, this.#root, this.#slotBytes];
    if (kind === Kind.Broadcast) return new Call(kind, signature, slotBytes, root, BYTE, undefined, output, output);
    if (kind === Kind.Scatter || kind === Kind.Alltoall) {
      return new Call(kind, signature, undefined, root, BYTE, undefined, input, output, slotBytes);
    }
    return new Call(Kind.Allgather, signature, output.bytes, 0, BYTE, undefined, input, output, slotBytes);
  }

  #secondPart(input: Span, output: Span, sent: Starts, received: Starts): Call {
    const kind = this.#kind === Kind.Allreduce ? Kind.Allgather : this.#kind;
    const [signature, root] = [this.#signature, this.#root];
    if (kind === Kind.Broadcast) return new Call(kind, signature, output.bytes, root, BYTE, undefined, output, output);
    if (kind === Kind.Scatter && this.#collectives.rank !== root) {
      return new Call(kind, signature, undefined, root, BYTE, undefined, EMPTY_SPAN, output, output.bytes);
    }
    return new Call(kind, signature, undefined, root, BYTE, undefined, input, output, 0, sent, received);
  }
}

function startsOf(sizes: readonly number[]): Starts {
  const starts = [0];
  for (const bytes of sizes) starts.push(starts[starts.length - 1] + bytes);
  return starts;
}

function tooLarge(): RdmaError {
  const message =
    'The values that one rank sends or receives in a call have at most 4 GiB. Use the collectives of arrays.';
  return new RdmaError('ERR_TOO_LARGE', message);
}

/** Checks the argument of a scatter or an alltoall. */
export function oneForEachRank({ size }: CollectiveContext, values: unknown): unknown[] {
  if (Array.isArray(values) && values.length === size) return Array.from({ length: size }, (_, rank) => values[rank]);
  throw invalid('values', `an array of ${size} values, one for each rank,`, values);
}

export function decodeAll(all: readonly Uint8Array[]): unknown[] {
  try {
    return all.map(decodeValue);
  } catch (cause) {
    const message = 'A rank has sent a value that this Node cannot read. Run the same version of Node on every rank.';
    throw new RdmaError('ERR_PROTOCOL', message, { cause });
  }
}

type Combine = (a: never, b: never) => unknown;

const ON_BIGINTS: Record<OperatorName, (a: bigint, b: bigint) => bigint> = {
  sum: (a, b) => a + b,
  prod: (a, b) => a * b,
  min: (a, b) => (a - b > 0n ? b : a),
  max: (a, b) => (a - b < 0n ? b : a),
  and: (a, b) => a & b,
  or: (a, b) => a | b,
  xor: (a, b) => a ^ b,
};

/** Whether an allreduce of doubles serves. */
export function isArithmetic(value: unknown, op: unknown): value is number {
  return (
    typeof value === 'number' && (op === undefined || op === 'sum' || op === 'max' || op === 'min' || op === 'prod')
  );
}

/** For any other allreduce: the code of its operator, and what combines two values. */
export function combinerOf(value: unknown, op: unknown = 'sum'): [number, Combine] {
  if (typeof op === 'function') return [OPERATOR_NAMES.length, op as Combine];
  const code = OPERATOR_NAMES.indexOf(op as OperatorName);
  if (code < 0) throw invalid('op', `a function or one of ${OPERATOR_NAMES.map(show).join(', ')}`, op);
  if (typeof value !== 'bigint' && !Number.isSafeInteger(value)) {
    const expected = typeof value === 'number' ? 'a safe integer' : 'a number or a bigint';
    throw invalid('value', `${expected}, unless op is a function,`, value);
  }
  const combine = ON_BIGINTS[op as OperatorName];
  return [
    code,
    (a: bigint | number, b: bigint | number) =>
      typeof a === 'bigint' ? combine(a, b as bigint) : Number(combine(BigInt(a), BigInt(b))),
  ];
}

/** In the order of the ranks, and alike on each of them. */
export function combineAll(values: unknown[], combine: Combine, isNamed: boolean, worldRank: number): unknown {
  if (isNamed && values.some((value) => typeof value !== typeof values[0])) {
    const message = 'Some ranks gave allreduceValue a number, and others a bigint. Give all of them the same type.';
    throw new RdmaError('ERR_MISMATCH', message);
  }
  try {
    return values.reduce((a, b) => unlessPromise(combine(a as never, b as never)));
  } catch (cause) {
    throw operatorError(worldRank, cause);
  }
}
