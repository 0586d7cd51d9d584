// The collectives of buffers. Each entry of COLLECTIVES gets a call's parameters, which are the same on every rank, and
// returns this rank's `buffer` and `options`, with what the buffer and `options.into` must hold afterwards.
import { bytesOf, concat, contents, operand, operatorsOf, range, reduction, sum, TYPES } from './data.js';
import { expectBytes, wipe } from './memory.js';

function blockOf(array, counts, rank) {
  const start = sum(counts.slice(0, rank));
  return array.subarray(start, start + counts[rank]);
}

/** A reduce, allreduce or scan, which gives this rank the result over the first `ranks` ranks, or none if that is 0. */
function reducing({ Type, count, id, op, rank, inPlace, memory }, ranks, options) {
  const input = operand(Type, count, [id, rank], op);
  const result = ranks === 0 ? input : reductionOver(ranks, { Type, count, id, op });
  const buffer = memory.copyOf(input);
  if (inPlace) return { buffer, options: { op, ...options }, inBuffer: result };
  const into = ranks === 0 ? memory.copyOf(input) : memory.blank(Type, count);
  return { buffer, options: { op, into, ...options }, inBuffer: input, inInto: result };
}

function reductionOver(ranks, { Type, count, id, op }) {
  const ids = range(ranks).map((rank) => [id, rank]);
  return reduction(Type, count, ids, op);
}

function gathering({ Type, counts, givenCounts, id, rank, inPlace, memory }, receives, options) {
  const all = contents(Type, sum(counts), [id]);
  const own = blockOf(all, counts, rank);
  if (!receives) return { buffer: memory.copyOf(own), options, inBuffer: own };
  const into = memory.blank(Type, all.length);
  const buffer = inPlace ? blockOf(into, counts, rank) : memory.blank(Type, own.length);
  bytesOf(buffer).set(bytesOf(own));
  return { buffer, options: { into, ...givenCounts, ...options }, inBuffer: own, inInto: all };
}

const COLLECTIVES = {
  barrier: () => ({ options: {} }),

  broadcast({ Type, count, id, rank, root, memory }) {
    const data = contents(Type, count, [id]);
    const buffer = rank === root ? memory.copyOf(data) : memory.blank(Type, count);
    return { buffer, options: { root }, inBuffer: data };
  },

  reduce: (call) => reducing(call, call.rank === call.root ? call.size : 0, { root: call.root }),
  allreduce: (call) => reducing(call, call.size),
  scan: (call) => reducing(call, call.exclusive ? call.rank : call.rank + 1, { exclusive: call.exclusive }),

  reduceScatter({ Type, counts, givenCounts, id, op, rank, size, inPlace, memory }) {
    const count = sum(counts);
    const input = operand(Type, count, [id, rank], op);
    const buffer = memory.copyOf(input);
    const into = inPlace ? blockOf(buffer, counts, rank) : memory.blank(Type, counts[rank]);
    const inInto = blockOf(reductionOver(size, { Type, count, id, op }), counts, rank);
    return { buffer, options: { op, into, ...givenCounts }, inBuffer: inPlace ? undefined : input, inInto };
  },

  gather: (call) => gathering(call, call.rank === call.root, { root: call.root }),
  allgather: (call) => gathering(call, true),

  scatter({ Type, counts, givenCounts, id, rank, root, inPlace, memory }) {
    const all = contents(Type, sum(counts), [id]);
    const inInto = blockOf(all, counts, rank);
    if (rank !== root) return { buffer: null, options: { root, into: memory.blank(Type, counts[rank]) }, inInto };
    const buffer = memory.copyOf(all);
    const into = inPlace ? blockOf(buffer, counts, rank) : memory.blank(Type, counts[rank]);
    return { buffer, options: { root, into, ...givenCounts }, inBuffer: all, inInto };
  },

  alltoall({ Type, countsFrom, equal, id, rank, size, inPlace, memory }) {
    const block = (from, to) => contents(Type, countsFrom[from][to], [id, from, to]);
    const sent = concat(range(size).map((to) => block(rank, to)));
    const inInto = concat(range(size).map((from) => block(from, rank)));
    const buffer = memory.copyOf(sent, Type);
    if (equal && inPlace) return { buffer, options: { into: buffer }, inInto };
    const into = memory.blank(Type, inInto.length / Type.BYTES_PER_ELEMENT);
    const counts = equal ? {} : { sendCounts: countsFrom[rank], recvCounts: countsFrom.map((row) => row[rank]) };
    return { buffer, options: { into, ...counts }, inBuffer: sent, inInto };
  },
};

/** Allreduce and broadcast have the most algorithms, so they come more often. */
const METHODS = [...Object.keys(COLLECTIVES), 'allreduce', 'allreduce', 'allreduce', 'broadcast'];

export function collective(step, { members, communicator }) {
  const { common, own, memory } = step;
  const size = members.length;
  const method = common.pick(METHODS);
  const Type = common.pick(TYPES);
  const equal = common.oneIn(2);
  const blockCount = () => step.drawCount(Type, { maxBytes: step.maxBytes / size });
  const equalCount = blockCount();
  const drawCounts = () => range(size).map(() => (equal ? equalCount : common.oneIn(4) ? 0 : blockCount()));
  const drawn = {
    id: common.uint32(),
    root: common.below(size),
    op: common.pick(operatorsOf(Type)),
    exclusive: common.oneIn(2),
    count: step.drawCount(Type, { ranks: size }),
    counts: drawCounts(),
    countsFrom: range(size).map(drawCounts),
  };
  if (!communicator) return [];

  const { rank } = communicator;
  const givenCounts = equal && own.oneIn(2) ? {} : { counts: own.pick([Array, Int32Array]).from(drawn.counts) };
  const parameters = { ...drawn, Type, equal, rank, size, givenCounts, inPlace: own.oneIn(2), memory };
  const { buffer, options, inBuffer, inInto } = COLLECTIVES[method](parameters);
  const buffers = buffer === undefined ? [] : [buffer];

  async function run(call) {
    await call(communicator, method, buffers, options);
    if (inBuffer) expectBytes('the buffer', buffer, inBuffer);
    if (inInto) expectBytes('into', options.into, inInto);
    wipe(buffer, options.into);
  }
  return [{ run }];
}
