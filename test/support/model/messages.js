// Point-to-point calls: bursts, whose matching the model checks afterwards, and shifts and ping-pongs, in which each
// receive can match only one message.
import assert from 'node:assert/strict';
import { bytesOf, contents, range, TYPES } from './data.js';
import { expectBytes, expectGuards, wipe } from './memory.js';

const BYTE_TYPES = [Uint8Array, Buffer, DataView];
const BURST_TAGS = [0, 1, 2, 2 ** 31 - 1];
const FROM_NULL = { from: null, tag: 0, bytes: 0, count: 0 };

/** A rank uses one of these for a whole burst. With a mixture, a wildcard could take the message of an exact receive. */
const PATTERNS = [({ from, tag }) => ({ from, tag }), ({ from }) => ({ from }), ({ tag }) => ({ tag }), () => ({})];

const fits = (pattern, { from, tag }) => (pattern.from ?? from) === from && (pattern.tag ?? tag) === tag;
const payloadOf = ({ bytes, id }) => contents(Uint8Array, bytes, [id]);
const envelopeOf = ({ from, tag, bytes }) => ({ from, tag, bytes });

/** Returns a copy of the message in a receive's buffer, and wipes the buffer. */
function takeMessage(buffer, status) {
  const bytes = bytesOf(buffer);
  const data = Buffer.from(bytes.subarray(0, status.bytes));
  expectGuards('after the message', bytes.subarray(status.bytes));
  wipe(buffer);
  return data;
}

/** MPI's rule: taken in the order of their calls, receives each get the first message of their source that fits. */
function expectMatching(receives, messages) {
  const unmatched = new Set(messages);
  for (const [index, { pattern, status, data }] of receives.entries()) {
    const what = `receive ${index} of the burst, for ${JSON.stringify(pattern)}`;
    const message = [...unmatched].find((candidate) => candidate.from === status.from && fits(pattern, candidate));
    assert(message, `${what}, got ${JSON.stringify(status)}, which is no message that fits it`);
    assert.deepEqual({ what, ...envelopeOf(status) }, { what, ...envelopeOf(message) });
    expectBytes(what, data, payloadOf(message));
    unmatched.delete(message);
  }
}

function burstSend({ own, memory }, communicator, message) {
  const buffer = memory.copyOf(payloadOf(message), own.pick(BYTE_TYPES));
  async function run(call) {
    await call(communicator, 'send', [buffer], { to: message.to, tag: message.tag });
    expectBytes('the buffer', buffer, payloadOf(message));
    wipe(buffer);
  }
  return { run };
}

function burstReceives({ own, memory }, communicator, messages) {
  const receives = own
    .shuffle(messages)
    .map(own.pick(PATTERNS))
    .map((pattern) => ({ pattern }));
  let left = receives.length;
  function record(receive, status, data) {
    Object.assign(receive, { status, data });
    if (--left === 0) expectMatching(receives, messages);
  }

  async function probeEach(call) {
    for (const receive of receives) {
      const probed = await call(communicator, 'probe', [], receive.pattern);
      const buffer = memory.blank(own.pick(BYTE_TYPES), probed.bytes);
      const status = await call(communicator, 'recv', [buffer], { from: probed.from, tag: probed.tag });
      assert.deepEqual(status, probed);
      record(receive, status, takeMessage(buffer, status));
    }
  }
  if (own.oneIn(5)) return [{ run: probeEach, severalCalls: true }];

  return receives.map((receive) => {
    const sizes = messages.filter((message) => fits(receive.pattern, message)).map(({ bytes }) => bytes);
    const buffer = own.oneIn(6) ? undefined : memory.blank(own.pick(BYTE_TYPES), Math.max(...sizes));
    async function run(call) {
      const status = await call(communicator, buffer ? 'recv' : 'recvNew', buffer ? [buffer] : [], receive.pattern);
      record(receive, status, buffer ? takeMessage(buffer, status) : status.data);
    }
    return { run };
  });
}

/** Messages between any ranks; or hundreds of small ones among two, which fill the queues between them. */
export function burst(step, { members, communicator }) {
  const { common } = step;
  const long = common.oneIn(6);
  const ranks = long ? common.shuffle(range(members.length)).slice(0, 2) : range(members.length);
  const maxBytes = long ? Math.min(step.maxBytes, 20_000) : step.maxBytes;
  const messages = range(1 + common.below(long ? step.maxBurst : 3 * members.length)).map(() => ({
    id: common.uint32(),
    from: common.pick(ranks),
    to: common.pick(ranks),
    tag: common.pick(BURST_TAGS),
    bytes: step.drawCount(Uint8Array, { maxBytes }),
  }));
  if (!communicator) return { sends: [], receives: [] };

  const outgoing = messages.filter(({ from }) => from === communicator.rank);
  const incoming = messages.filter(({ to }) => to === communicator.rank);
  return {
    sends: outgoing.map((message) => burstSend(step, communicator, message)),
    receives: burstReceives(step, communicator, incoming),
  };
}

function expectMessage(buffer, status, { from, tag, data }) {
  assert.deepEqual({ ...status }, { from, tag, bytes: data.byteLength, count: data.length });
  expectBytes('the message', takeMessage(buffer, status), data);
}

/**
 * A halo exchange: each rank sends to the one at some distance, on a ring or on a line with null ranks beyond its ends.
 * A rank uses sendrecv, or a send and a receive. Later rounds use the same arrays.
 */
export function shift(step, { members, communicator }, rounds = 1) {
  const { common, own, memory } = step;
  const size = members.length;
  const id = common.uint32();
  const Type = common.pick(TYPES);
  const distance = common.oneIn(8) ? 0 : common.pick([1, -1, 1 + common.below(size)]);
  const periodic = !common.oneIn(3);
  const counts = common.oneIn(2) ? Array(size).fill(step.drawCount(Type)) : range(size).map(() => step.drawCount(Type));
  const commonTag = common.pick([0, step.newTag(), undefined]);
  const tags = range(size).map(() => commonTag ?? step.newTag());
  if (!communicator) return [];

  const { rank } = communicator;
  const neighbour = (at) => (periodic || (at >= 0 && at < size) ? (at + size) % size : null);
  const [to, from] = [neighbour(rank + distance), neighbour(rank - distance)];
  const [tag, recvTag] = [tags[rank], tags[from ?? rank]];
  // Tag 0 is left out of a sendrecv, which then receives any tag, and so must name its source.
  const source = tag !== 0 && from !== null && own.oneIn(3) ? {} : { from };
  const sendBuffer = memory.blank(Type, counts[rank]);
  const recvBuffer = memory.blank(Type, counts[from ?? rank] + own.pick([0, 0, 3]));
  const dataOf = (sender, round) => contents(Type, counts[sender], [id, sender, round]);

  async function exchange(call) {
    if (!own.oneIn(4)) {
      const tagOptions = { ...(tag !== 0 && { tag }), ...(recvTag !== tag && { recvTag }) };
      return call(communicator, 'sendrecv', [sendBuffer, recvBuffer], { to, ...source, ...tagOptions });
    }
    const [status] = await Promise.all([
      call(communicator, 'recv', [recvBuffer], { ...source, tag: recvTag }, { mayBlock: false }),
      call(communicator, 'send', [sendBuffer], { to, tag }),
    ]);
    return status;
  }

  async function run(call) {
    for (const round of range(rounds)) {
      const sent = dataOf(rank, round);
      bytesOf(sendBuffer).set(bytesOf(sent));
      const status = await exchange(call);
      expectBytes('the send buffer', sendBuffer, sent);
      wipe(sendBuffer);
      if (from === null) assert.deepEqual({ ...status }, FROM_NULL);
      else expectMessage(recvBuffer, status, { from, tag: recvTag, data: dataOf(from, round) });
    }
  }
  return [{ run, severalCalls: rounds > 1 }];
}

/** Two ranks send in turn, each with one array for all its calls. They may be the same rank. */
export function pingPong(step, { members, communicator }, messages) {
  const { common, own, memory } = step;
  const id = common.uint32();
  const Type = common.pick(TYPES);
  const count = step.drawCount(Type);
  const tag = step.newTag();
  const pair = common.shuffle(range(members.length)).slice(0, common.oneIn(8) ? 1 : 2);
  if (!pair.includes(communicator?.rank)) return [];

  const buffer = memory.blank(Type, count);
  async function run(call) {
    for (const turn of range(messages)) {
      const [from, to] = [pair[turn % pair.length], pair[(turn + 1) % pair.length]];
      const data = contents(Type, count, [id, turn]);
      if (communicator.rank === from) {
        bytesOf(buffer).set(bytesOf(data));
        await call(communicator, 'send', [buffer], { to, tag });
        expectBytes('the buffer', buffer, data);
        wipe(buffer);
      }
      if (communicator.rank === to) {
        const status = await call(communicator, 'recv', [buffer], own.pick([{ from, tag }, { from }, { tag }]));
        expectMessage(buffer, status, { from, tag, data });
      }
    }
  }
  return [{ run, severalCalls: messages > 1 || pair.length === 1 }];
}
