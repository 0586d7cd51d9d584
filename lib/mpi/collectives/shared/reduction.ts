// Reductions in shared memory. The operands are always combined in the order of the ranks.
//
// Each rank reduces one block, straight from all the inputs into all the outputs. Arrays that cannot be mapped go through a
// pipeline whose chunks have a lane for each block. A piece of each block is staged in one step and reduced in the next. Its
// result is left in the reducer's own lane, and fetched in the step after that.
//
// A function of the user's may run for any time, so it works on staged data alone, and no peer ever waits for it to leave.
import { copyAt } from '../../../base/copy.js';
import { core } from '../../../base/core-addon.js';
import { Span } from '../../../memory/span.js';
import type { Thresholds } from '../algorithms/thresholds.js';
import { type Call, Kind } from '../call.js';
import { applyOperator, type Operator, Reduce, reduceNatively } from '../operators.js';
import type { Member, Protocol, SharedGroup } from './group.js';
import { chunkBytesOf, laneBytesOf } from './pipeline.js';

function spanAt(address: number, bytes: number): Span {
  return new Span(address, 0, bytes, undefined);
}

/** Whether the rank gets all of the result. */
function getsAll({ kind, root }: Call, index: number): boolean {
  return kind === Kind.Allreduce || (kind === Kind.Reduce && index === root);
}

/** Allreduce, reduce and reduceScatter. */
export class Reduction implements Protocol {
  isPipelined = false;
  /** Where each rank's block begins, in bytes. */
  private readonly starts: Float64Array;
  private piece = 0;
  /** The steps between the staging of a piece and its reduction: 1, or 0 if all the inputs are mapped. */
  private lag = 0;
  private stagesResults = false;

  constructor(
    readonly group: SharedGroup,
    readonly thresholds: Thresholds,
  ) {
    this.starts = new Float64Array(group.size + 1);
  }

  offer(call: Call, hasDeadline: boolean): void {
    const { group } = this;
    const isReceiver = getsAll(call, group.self.index);
    const mayLend = (call.operator as Operator).call === undefined;
    group.lend(0, mayLend ? call.input : undefined, mayLend && isReceiver && !hasDeadline ? call.output : undefined);
  }

  plan(call: Call): number {
    const { group, starts, thresholds } = this;
    const { members, self, size } = group;
    const longest = this.divide(call);
    const start = starts[self.index];
    const bytes = starts[self.index + 1] - start;
    this.lag = 0;
    this.stagesResults = false;
    for (const member of members) {
      const isReceiver = getsAll(call, member.index);
      if (!member.hasInput) this.lag = 1;
      else if (member !== self) group.mapInput(member, start, bytes);
      if (isReceiver && !member.hasOutput) this.stagesResults = true;
      else if (isReceiver && member !== self) group.mapOutput(member, start, bytes);
    }
    this.isPipelined = this.lag > 0 || this.stagesResults;
    this.piece = laneBytesOf(this.isPipelined ? chunkBytesOf(thresholds, longest * size) : thresholds.slice, size);
    return Math.max(1, Math.ceil(longest / this.piece)) + this.lag + Number(this.stagesResults);
  }

  work(call: Call, step: number): void {
    const { piece, starts, lag } = this;
    const { peers, self } = this.group;
    if (!self.hasInput) {
      const input = call.input.locate();
      for (const { index } of peers) {
        const bytes = this.bytesOfPiece(index, step);
        if (bytes > 0) copyAt(self.chunkOf(step) + index * piece, input + starts[index] + step * piece, bytes);
      }
    }
    const bytes = this.bytesOfPiece(self.index, step - lag);
    if (bytes > 0 && (call.operator as Operator).call === undefined) this.reducePiece(call, step, bytes);
    else if (bytes > 0) this.applyFunction(call, step, bytes);
    if (self.hasOutput || !getsAll(call, self.index)) return;
    const output = call.output.locate();
    const fetched = step - lag - 1;
    for (const peer of peers) {
      const { index } = peer;
      const length = this.bytesOfPiece(index, fetched);
      if (length > 0) copyAt(output + starts[index] + fetched * piece, peer.chunkOf(step - 1) + index * piece, length);
    }
  }

  /** Returns the size of the longest block. Where we choose the blocks, and they are not tiny, they share no cache line. */
  private divide(call: Call): number {
    const { starts } = this;
    const { size } = this.group;
    const { bytes } = call.input;
    const grain = bytes >= 64 * size ? 64 : call.type.bytes;
    const even = grain * Math.ceil(bytes / size / grain);
    let longest = 0;
    for (let index = 1; index <= size; index++) {
      const isGiven = call.kind === Kind.ReduceScatter;
      starts[index] = isGiven ? call.inputStart(index) * call.type.bytes : Math.min(index * even, bytes);
      longest = Math.max(longest, starts[index] - starts[index - 1]);
    }
    return longest;
  }

  /** It is 0 or less outside the block. */
  private bytesOfPiece(block: number, number: number): number {
    const { starts, piece } = this;
    return number < 0 ? 0 : Math.min(piece, starts[block + 1] - starts[block] - number * piece);
  }

  /** Where our block goes in our own output, or -1 if it does not. */
  private placeInOutput(call: Call): number {
    const { index } = this.group.self;
    return getsAll(call, index) ? this.starts[index] : call.kind === Kind.ReduceScatter ? 0 : -1;
  }

  /** The lane of our block in a member's chunk. */
  private laneOf(member: Member, step: number): number {
    return member.chunkOf(step) + this.group.self.index * this.piece;
  }

  private reducePiece(call: Call, step: number, bytes: number): void {
    const { members, peers, self, size } = this.group;
    const { reduceOperands } = core();
    const offset = (step - this.lag) * this.piece;
    for (const member of members) {
      let input = member.input + offset;
      if (member === self) input = call.input.locate() + this.starts[self.index] + offset;
      else if (!member.hasInput) input = this.laneOf(member, step - 1);
      reduceOperands[Reduce.Inputs + member.index] = input;
    }
    const place = this.placeInOutput(call);
    let outputs = 0;
    let isFetched = false;
    if (place >= 0) reduceOperands[Reduce.Outputs + outputs++] = call.output.locate() + place + offset;
    for (const peer of peers) {
      if (peer.output !== 0) reduceOperands[Reduce.Outputs + outputs++] = peer.output + offset;
      else isFetched ||= getsAll(call, peer.index);
    }
    if (isFetched) reduceOperands[Reduce.Outputs + outputs++] = this.laneOf(self, step);
    reduceNatively(call.operator as Operator, call.type, bytes, size, outputs);
  }

  private applyFunction(call: Call, step: number, bytes: number): void {
    const { engine, members, self } = this.group;
    const offset = (step - this.lag) * this.piece;
    const result = spanAt(this.laneOf(self, step), bytes);
    const inputs = members.map((member) =>
      member === self
        ? call.input.slice(this.starts[self.index] + offset, bytes)
        : spanAt(this.laneOf(member, step - 1), bytes),
    );
    for (let next = 1; next < inputs.length; next++) {
      applyOperator(
        engine,
        call.operator as Operator,
        call.type,
        result,
        next === 1 ? inputs[0] : result,
        inputs[next],
      );
    }
    const place = this.placeInOutput(call);
    if (place >= 0) call.output.slice(place + offset, bytes).fill(result);
  }
}

/**
 * A large scan is a chain. In each step a rank takes a piece of the result of the rank before it from that one's
 * pipeline, adds its own input, and leaves the sum in its own. So each rank passes over its arrays once, wherever they lie.
 */
export class Scan implements Protocol {
  readonly isPipelined = true;
  private piece = 0;

  constructor(
    readonly group: SharedGroup,
    readonly thresholds: Thresholds,
  ) {}

  offer(): void {
    this.group.lend(0, undefined, undefined);
  }

  plan({ input }: Call): number {
    this.piece = chunkBytesOf(this.thresholds, input.bytes);
    return Math.ceil(input.bytes / this.piece) + this.group.size - 1;
  }

  work(call: Call, step: number): void {
    const { engine, members, self, size } = this.group;
    const offset = (step - self.index) * this.piece;
    const bytes = Math.min(this.piece, call.input.bytes - offset);
    if (offset < 0 || bytes <= 0) return;
    const isInclusive = call.kind === Kind.Scan;
    const input = call.input.slice(offset, bytes);
    const sum = spanAt(self.chunkOf(step), bytes);
    const before = self.index === 0 ? undefined : spanAt(members[self.index - 1].chunkOf(step - 1), bytes);
    if (before === undefined) sum.fill(input);
    else if (isInclusive || self.index < size - 1) {
      applyOperator(engine, call.operator as Operator, call.type, sum, before, input);
    }
    const result = isInclusive ? sum : before;
    if (result !== undefined) call.output.slice(offset, bytes).fill(result);
  }
}
