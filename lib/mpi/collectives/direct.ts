import { copyBytes } from '../../base/copy.js';
import { core } from '../../base/core-addon.js';
import { type RdmaError, toRdmaError } from '../../base/errors.js';
import { KiB, MiB } from '../../base/size.js';
import { EMPTY_SPAN, Span } from '../../memory/span.js';
import type { Group } from '../group.js';
import { type Opening, type Openings, opensAnything, passLength, type Visit } from '../shm-link/openings.js';
import { at, INPUT, OUTPUT, round, type Schedule, transfer } from './algorithms/schedule.js';
import type { Call, Sharing } from './calls.js';
import { ELEMENT_TYPES } from './elements.js';
import type { Plan } from './plan.js';

/** With more than two ranks a piece is worked on several times, so it should stay in the cache. */
const PIECE = 32 * KiB;
/** The event loop gets its turn between slices. */
const SLICE = MiB;
const PASS = passLength(2);
const PASS_BYTES = PASS * Float64Array.BYTES_PER_ELEMENT;

/** What a direct reduction needs of its communicator. */
export interface Stage {
  readonly group: Group;
  readonly openings: Openings;
  /** Room for every rank's pass. It is kept, since an array that the addon can reach is slow to make. */
  readonly sparePasses: Float64Array[];
  /** Runs one phase under the collective's tag, by the call's own plan if none is given. */
  run(call: Call, resolve: () => void, reject: (error: RdmaError) => void, plan?: Plan): void;
  fail(error: RdmaError): void;
  ended(): void;
  defer(task: () => void): void;
}

/** Every rank sends `count` bytes to every other, the next one first. */
function* exchange(rank: number, size: number, count: number): Schedule {
  const others = Array.from({ length: size - 1 }, (_, index) => (rank + 1 + index) % size);
  yield round(
    others.map((peer) => transfer(peer, INPUT, count)),
    others.map((peer) => transfer(peer, at(OUTPUT, peer * count), count)),
  );
}

/**
 * A reduction among ranks of one host, with no copy in between. They exchange passes to their arrays; each reduces its
 * own block straight from all the inputs into the outputs; and they tell each other that they are done. If any of
 * them has arrays that the others cannot reach, they all see that in the passes, and send messages instead.
 */
export class DirectReduction {
  readonly #stage: Stage;
  readonly #call: Call;
  readonly #sharing: Sharing;
  readonly #resolve: () => void;
  readonly #reject: (error: RdmaError) => void;
  readonly #opening: Opening;
  readonly #passes: Float64Array;
  #visits: Visit[] = [];
  /** Addresses. The first input is that of the first output's rank, since that output may be that input. */
  #inputs: number[] = [];
  #outputs: number[] = [];

  constructor(stage: Stage, call: Call, resolve: () => void, reject: (error: RdmaError) => void) {
    const { group } = stage;
    this.#stage = stage;
    this.#call = call;
    this.#sharing = call.sharing as Sharing;
    this.#resolve = resolve;
    this.#reject = reject;
    call.input.pin();
    call.output.pin();
    this.#passes = stage.sparePasses.pop() ?? new Float64Array(PASS * group.size);
    const others = this.#ranksFrom(group.rank)
      .slice(1)
      .map((rank) => group.worldRankOf(rank));
    this.#opening = stage.openings.open(others, [call.input, call.output]);
    this.#passes.set(this.#opening.pass, PASS * group.rank);
  }

  start(): void {
    const all = new Span(this.#passes, 0, this.#passes.byteLength, undefined);
    this.#phase(all.slice(PASS_BYTES * this.#stage.group.rank, PASS_BYTES), all, () => this.#begin());
  }

  #ranksFrom(first: number): number[] {
    const { size } = this.#stage.group;
    const ranks: number[] = [];
    for (let index = 0; index < size; index++) ranks.push((first + index) % size);
    return ranks;
  }

  /** A schedule in bytes, under the collective's own signature. Its shape is negative, which no count is. */
  #phase(input: Span, output: Span, then: () => void, plan?: Plan): void {
    const { size } = this.#stage.group;
    const call: Call = {
      signature: this.#call.signature,
      count: this.#call.count,
      shape: -1 - input.bytes,
      type: ELEMENT_TYPES[0],
      operator: undefined,
      input,
      output,
      sharing: undefined,
      scheduleOf: (rank) => exchange(rank, size, input.bytes),
    };
    this.#stage.run(call, then, (error) => this.#end(error), plan);
  }

  #begin(): void {
    const { group, openings } = this.#stage;
    const { input, output, type } = this.#call;
    const { root, bounds, scatters } = this.#sharing;
    const ranks = this.#ranksFrom(root ?? group.rank);
    if (!ranks.every((rank) => opensAnything(this.#passes, PASS * rank))) {
      this.#stage.run(
        this.#call,
        () => this.#end(undefined),
        (error) => this.#end(error),
      );
      return;
    }
    const start = bounds(group.rank) * type.bytes;
    try {
      for (const rank of ranks) {
        const receives = rank === root || (root === undefined && (!scatters || rank === group.rank));
        let addresses: readonly number[] = [input.address(), output.address()];
        if (rank !== group.rank) {
          const sizes = [input.bytes, receives ? input.bytes : 0];
          const visit = openings.visit(group.worldRankOf(rank), this.#passes, sizes, PASS * rank);
          this.#visits.push(visit);
          addresses = visit.addresses;
        }
        this.#inputs.push(addresses[0] + start);
        if (receives) this.#outputs.push(addresses[1] + (scatters ? 0 : start));
      }
    } catch (thrown) {
      this.#stage.fail(toRdmaError(thrown));
      this.#end(toRdmaError(thrown));
      return;
    }
    this.#work(0, bounds(group.rank + 1) * type.bytes - start);
  }

  #work(from: number, bytes: number): void {
    const end = Math.min(bytes, from + SLICE);
    const shut = this.#visits.find((visit) => !visit.enter());
    const piece = this.#inputs.length === 2 ? SLICE : PIECE;
    for (let offset = from; offset < end && shut === undefined; offset += piece) {
      this.#reduce(offset, Math.min(piece, end - offset));
    }
    for (const visit of this.#visits) visit.leave();

    if (shut !== undefined) this.#awaitCause(shut);
    else if (end < bytes) this.#stage.defer(() => this.#work(end, bytes));
    else this.#phase(EMPTY_SPAN, EMPTY_SPAN, () => this.#end(undefined));
  }

  #reduce(offset: number, bytes: number): void {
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

  /** That rank has died or failed, so waiting on it again and again ends with the true cause. */
  #awaitCause(visit: Visit): void {
    const never = transfer(this.#stage.group.rankOf(visit.neighbour.rank), OUTPUT, 0);
    // It has no check: the next rank would take that empty message for our word that we are done.
    const plan = { rounds: [round([], [never])], scratch: 0, checkTo: undefined, checkFrom: undefined };
    this.#phase(EMPTY_SPAN, EMPTY_SPAN, () => this.#awaitCause(visit), plan);
  }

  #end(error: RdmaError | undefined): void {
    const settle = (): void => {
      this.#stage.ended();
      this.#stage.sparePasses.push(this.#passes);
      this.#call.input.unpin();
      this.#call.output.unpin();
      if (error === undefined) this.#resolve();
      else this.#reject(error);
    };
    this.#opening.shut(settle, error === undefined);
  }
}
