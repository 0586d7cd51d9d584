// The exchange of headers, with which every collective in shared memory begins. The addon carries it out, by the numbers
// that this gives it. If every rank's data is small enough to be eager, that one call is all of the collective: the data
// goes with the header, and each rank copies or reduces what it wants from the others' headers.
import { core } from '../../../base/core-addon.js';
import type { Thresholds } from '../algorithms/thresholds.js';
import { type Call, Kind } from '../call.js';
import { Bytes, Flag } from './areas.js';

// These three are `Exchange` and `Member` in native/core/headers.cc.

const enum Double {
  Signature,
  Count,
  Input,
  Output,
}

const enum Word {
  Size = 8,
  Index,
  Tag,
  Phase,
  Flags,
  /** Only the two ends of each transfer agree on its count. */
  IsPairwise,
  /** The size of each sender's input. */
  EagerBytes,
  IsSender,
  /** Of the members from `First` up to `End`, we take `Bytes` at `Offset`. We reduce them, or lay them end to end. */
  First,
  End,
  Offset,
  Bytes,
  /** -1 for none. */
  Operator,
  Element,
  Polls,
  IsCrowded,
  Passed,
  Outcome,
  Culprit,
  Members = 28,
}

const enum MemberWord {
  /** Doubles. */
  Area = 0,
  AsleepFlag = 2,
  Tenant = 4,
  Header = 5,
  Flags = 6,
  Length = 8,
}

export const enum Outcome {
  /** The header of the `culprit` has yet to come. */
  Waiting,
  /** Ours is published, and a peer sleeps. */
  MustWake,
  /** The `culprit` is in a different collective. */
  Mismatch,
  /** All the headers are there, and the data has yet to move. */
  NotEager,
  Done,
}

export class Exchange {
  private readonly words: Int32Array;
  private readonly numbers: Float64Array;
  private readonly address: number;
  private readonly addon = core();
  /** The largest inputs that are eager. An array from the pool can be read where it lies, which pays sooner. */
  private readonly poolLimit: number;
  private readonly ordinaryLimit: number;
  private isEager = false;

  constructor(
    private readonly size: number,
    private readonly index: number,
    isCrowded: boolean,
    thresholds: Thresholds,
  ) {
    const buffer = new ArrayBuffer(4 * (Word.Members + size * MemberWord.Length));
    this.words = new Int32Array(buffer);
    this.numbers = new Float64Array(buffer);
    this.address = this.addon.addressOf(this.words);
    this.poolLimit = thresholds.eagerPool;
    this.ordinaryLimit = thresholds.eagerOrdinary;
    this.words[Word.Size] = size;
    this.words[Word.Index] = index;
    this.words[Word.IsCrowded] = Number(isCrowded);
  }

  /** An index among the members. */
  get culprit(): number {
    return this.words[Word.Culprit];
  }

  /** The caller keeps the addresses valid. That of the flag is 0 for this rank itself. */
  setMember(index: number, tenant: number, area: number, asleepFlag: number): void {
    const at = Word.Members + index * MemberWord.Length;
    this.numbers[(at + MemberWord.Area) >> 1] = area;
    this.numbers[(at + MemberWord.AsleepFlag) >> 1] = asleepFlag;
    this.words[at + MemberWord.Tenant] = tenant;
  }

  /** Which of a member's two headers is that of this collective. */
  headerOf(index: number): number {
    return this.words[Word.Members + index * MemberWord.Length + MemberWord.Header];
  }

  flagsOf(index: number): number {
    return this.words[Word.Members + index * MemberWord.Length + MemberWord.Flags];
  }

  /** Prepares our header, and says whether it is eager. If not, `setFlags` follows. */
  prepare(call: Call, tag: number, phase: number, header: number): boolean {
    const { words, numbers, size, index } = this;
    const { kind, root, count, operator, input, output } = call;
    let eagerBytes = input.bytes;
    let isSender = true;
    let first = 0;
    let end = size;
    let offset = 0;
    let bytes = output.bytes;
    // Each rank reads all the others' inputs in a reduction, so their number counts.
    let weight = size - 1;
    let mayBeEager = true;
    if (operator === undefined) {
      weight = 1;
      mayBeEager = kind === Kind.Broadcast || (call.inputStarts === undefined && call.outputStarts === undefined);
      if (kind === Kind.Broadcast || kind === Kind.Scatter) {
        isSender = index === root;
        first = root;
        end = isSender && kind === Kind.Broadcast ? root : root + 1;
        if (kind === Kind.Scatter) eagerBytes = size * bytes;
      } else if (kind === Kind.Alltoall) bytes = call.block * call.type.bytes;
      else if (kind === Kind.Gather && index !== root) end = 0;
      else {
        isSender = kind === Kind.Allgather;
        bytes = eagerBytes;
      }
      if (kind === Kind.Scatter || kind === Kind.Alltoall) offset = index * bytes;
    } else {
      // A function need not give the same bits twice, so only one rank may compute each element.
      mayBeEager = operator.call === undefined;
      if (kind === Kind.Reduce) isSender = index !== root;
      else if (kind === Kind.ReduceScatter) offset = call.inputStart(index) * call.type.bytes;
      else if (kind !== Kind.Allreduce) end = kind === Kind.Scan ? index + 1 : index;
    }
    const limit = (isSender ? input : output).extent === undefined ? this.ordinaryLimit : this.poolLimit;
    const isEager = mayBeEager && (eagerBytes <= Bytes.InlineRoom || eagerBytes * weight <= limit);
    this.isEager = isEager;
    numbers[Double.Signature] = call.signature;
    numbers[Double.Count] = count === undefined ? call.block : count;
    words[Word.Tag] = tag;
    words[Word.Phase] = phase;
    words[Word.Flags] = Flag.Eager;
    words[Word.IsPairwise] = count === undefined ? 1 : 0;
    words[Word.EagerBytes] = eagerBytes;
    words[Word.IsSender] = isEager && isSender ? 1 : 0;
    words[Word.First] = first;
    words[Word.End] = end;
    words[Word.Offset] = offset;
    words[Word.Bytes] = bytes;
    words[Word.Operator] = operator === undefined ? -1 : operator.code;
    words[Word.Element] = call.type.nativeCode ?? 0;
    words[Word.Passed] = -1;
    words[Word.Members + index * MemberWord.Length + MemberWord.Header] = header;
    return isEager;
  }

  setFlags(flags: number): void {
    this.words[Word.Flags] = flags;
  }

  /** Publishes our header the first time, and looks up to `polls` times for the peers'. It throws only beforehand. */
  advance({ input, output }: Call, polls: number): Outcome {
    const { words, numbers, addon } = this;
    if (this.isEager) {
      numbers[Double.Input] = input.locate();
      numbers[Double.Output] = output.locate();
    }
    words[Word.Polls] = polls;
    addon.exchangeAddress[0] = this.address;
    addon.exchangeHeaders();
    return words[Word.Outcome];
  }
}
