// A reduction among the ranks of one host, straight from their pool arrays.
//
// The ranks exchange IPC handles to their arrays. Each then reduces its own block from all the inputs into the outputs,
// and at last they tell each other that they are done. If any of them has arrays that the others cannot map, they all see
// that in the handles, and run the call's ordinary schedule instead. A rank that fails or cancels revokes access to its
// arrays, and waits until no peer is reading or writing them.
import { copyBytes } from '../../base/copy.js';
import { core } from '../../base/core-addon.js';
import { type RdmaError, toRdmaError } from '../../base/errors.js';
import { KiB, MiB } from '../../base/size.js';
import { EMPTY_SPAN, Span } from '../../memory/span.js';
import { placeOf } from '../core/pending.js';
import { type Parent, Request, type Task } from '../core/request.js';
import {
  type Attachment,
  type Export,
  exportsAnything,
  ipcHandleLength,
  type Mapping,
} from '../transport/transport.js';
import { at, INPUT, OUTPUT, round, type Schedule, transfer } from './algorithms/schedule.js';
import type { Call, Division } from './arguments.js';
import { type Owner, type Plan, withOwnRank } from './executor.js';
import { ELEMENT_TYPES } from './operators.js';

/** With more than two ranks a piece is worked on several times, so it should stay in the cache. */
const PIECE = 32 * KiB;
/** The progress loop gets its turn between slices. */
const SLICE = MiB;
const HANDLE = ipcHandleLength(2);
const HANDLE_BYTES = HANDLE * Float64Array.BYTES_PER_ELEMENT;

/** What a single-copy reduction needs of its communicator. */
export interface SingleCopyOwner extends Owner {
  /** Room for every rank's IPC handle. It is kept, since an array that the addon can reach is slow to make. */
  readonly spareHandles: Float64Array[];
  /** The tags of the single-copy reductions under way, which have no schedule request between their phases. */
  readonly singleCopyTags: Set<number>;
  /** Starts one phase under the collective's tag, by the call's own plan if none is given. */
  schedule(call: Call, tag: number, hasDeadline: boolean, plan?: Plan): Request;
}

/** Every rank sends `count` bytes to every other, the next one first. */
function* exchange(rank: number, size: number, count: number): Schedule {
  const others = Array.from({ length: size - 1 }, (_, index) => (rank + 1 + index) % size);
  yield round(
    others.map((peer) => transfer(peer, INPUT, count)),
    others.map((peer) => transfer(peer, at(OUTPUT, peer * count), count)),
  );
}

export class SingleCopyReduction implements Task, Parent {
  readonly request: Request = Request.compound(this);
  readonly #owner: SingleCopyOwner;
  readonly #mapping: Mapping;
  readonly #call: Call;
  readonly #division: Division;
  readonly #tag: number;
  readonly #hasDeadline: boolean;
  readonly #export: Export;
  readonly #handles: Float64Array;
  readonly #attachments: Attachment[] = [];
  /** Addresses. The first input is that of the first output's rank, since that output may be that input. */
  readonly #inputs: number[] = [];
  readonly #outputs: number[] = [];
  /** The phase under way, and what follows if it succeeds. */
  #phase: Request | undefined = undefined;
  #next: () => void = () => this.#attach();

  constructor(owner: SingleCopyOwner, mapping: Mapping, call: Call, tag: number, hasDeadline: boolean) {
    const { group } = owner;
    this.#owner = owner;
    this.#mapping = mapping;
    this.#call = call;
    this.#division = call.division as Division;
    this.#tag = tag;
    this.#hasDeadline = hasDeadline;
    call.input.pin();
    call.output.pin();
    owner.singleCopyTags.add(tag);
    this.#handles = owner.spareHandles.pop() ?? new Float64Array(HANDLE * group.size);
    const others = this.#ranksFrom(group.rank)
      .slice(1)
      .map((rank) => group.worldRankOf(rank));
    this.#export = mapping.export(others, [call.input, call.output]);
    this.#handles.set(this.#export.handle, HANDLE * group.rank);
  }

  start(): void {
    const all = new Span(this.#handles, 0, this.#handles.byteLength, undefined);
    this.#run(this.#exchangeCall(all.slice(HANDLE_BYTES * this.#owner.group.rank, HANDLE_BYTES), all), this.#next);
  }

  cancel(error: RdmaError): void {
    const { engine, canceller } = this.#owner.runtime;
    if (this.#phase === undefined) this.#owner.fail(this.#tag, withOwnRank(error, engine.rank));
    else canceller.cancel(this.#phase, error);
  }

  describe(): string {
    return this.#phase?.task?.describe() ?? `a reduction${placeOf(this.#owner.context.id, this.#tag)}`;
  }

  /** A schedule request ends outside any transport's poll, so the next phase can start at once. */
  onChildDone({ error }: Request): void {
    this.#phase = undefined;
    if (error === undefined) this.#next();
    else this.#end(error);
  }

  #ranksFrom(first: number): number[] {
    const { size } = this.#owner.group;
    const ranks: number[] = [];
    for (let index = 0; index < size; index++) ranks.push((first + index) % size);
    return ranks;
  }

  /** A schedule in bytes, under the collective's own signature. Its shape is negative, which no count is. */
  #exchangeCall(input: Span, output: Span): Call {
    const { size } = this.#owner.group;
    return {
      signature: this.#call.signature,
      count: this.#call.count,
      shape: -1 - input.bytes,
      type: ELEMENT_TYPES[0],
      operator: undefined,
      input,
      output,
      division: undefined,
      scheduleOf: (rank) => exchange(rank, size, input.bytes),
    };
  }

  #run(call: Call, next: () => void, plan?: Plan): void {
    this.#next = next;
    this.#phase = this.#owner.schedule(call, this.#tag, this.#hasDeadline, plan);
    this.#phase.reportTo(this);
  }

  #attach(): void {
    const { group } = this.#owner;
    const { input, output, type } = this.#call;
    const { root, bounds, scatters } = this.#division;
    const ranks = this.#ranksFrom(root ?? group.rank);
    if (!ranks.every((rank) => exportsAnything(this.#handles, HANDLE * rank))) {
      this.#run(this.#call, () => this.#end(undefined));
      return;
    }
    const start = bounds(group.rank) * type.bytes;
    try {
      for (const rank of ranks) {
        const receives = rank === root || (root === undefined && (!scatters || rank === group.rank));
        let addresses: readonly number[] = [input.address(), output.address()];
        if (rank !== group.rank) {
          const sizes = [input.bytes, receives ? input.bytes : 0];
          const attachment = this.#mapping.attach(group.worldRankOf(rank), this.#handles, sizes, HANDLE * rank);
          this.#attachments.push(attachment);
          addresses = attachment.addresses;
        }
        this.#inputs.push(addresses[0] + start);
        if (receives) this.#outputs.push(addresses[1] + (scatters ? 0 : start));
      }
    } catch (thrown) {
      this.#owner.fail(this.#tag, toRdmaError(thrown));
      this.#end(toRdmaError(thrown));
      return;
    }
    this.#reduceSlice(0, bounds(group.rank + 1) * type.bytes - start);
  }

  #reduceSlice(from: number, bytes: number): void {
    const end = Math.min(bytes, from + SLICE);
    const revoked = this.#attachments.find((attachment) => !attachment.enter());
    const piece = this.#inputs.length === 2 ? SLICE : PIECE;
    for (let offset = from; offset < end && revoked === undefined; offset += piece) {
      this.#reducePiece(offset, Math.min(piece, end - offset));
    }
    for (const attachment of this.#attachments) attachment.leave();

    if (revoked !== undefined) this.#awaitCause(revoked.peer);
    else if (end < bytes) this.#owner.runtime.engine.defer(() => this.#reduceSlice(end, bytes));
    else this.#run(this.#exchangeCall(EMPTY_SPAN, EMPTY_SPAN), () => this.#end(undefined));
  }

  #reducePiece(offset: number, bytes: number): void {
    const inputs = this.#inputs;
    const outputs = this.#outputs;
    const op = this.#call.operator?.code as number;
    const type = this.#call.type.nativeCode as number;
    const [sum, second] = outputs;
    for (let next = 1; next < inputs.length; next++) {
      const left = next === 1 ? inputs[0] : sum;
      const also = next === inputs.length - 1 ? second : undefined;
      core().reduce(op, type, bytes, sum, offset, left, offset, inputs[next], offset, also, offset);
    }
    for (let next = 2; next < outputs.length; next++) copyBytes(outputs[next], offset, sum, offset, bytes);
  }

  /** That peer has died or failed, so waiting on it again and again ends with the true cause. */
  #awaitCause(peer: number): void {
    const never = transfer(this.#owner.group.rankOf(peer), OUTPUT, 0);
    // It has no check: the next rank would take that empty message for our word that we are done.
    const plan = { rounds: [round([], [never])], scratch: 0, checkTo: undefined, checkFrom: undefined };
    this.#run(this.#exchangeCall(EMPTY_SPAN, EMPTY_SPAN), () => this.#awaitCause(peer), plan);
  }

  #end(error: RdmaError | undefined): void {
    this.#export.revoke(() => {
      this.#owner.singleCopyTags.delete(this.#tag);
      this.#owner.spareHandles.push(this.#handles);
      this.#call.input.unpin();
      this.#call.output.unpin();
      this.request.complete(error);
    }, error === undefined);
  }
}
