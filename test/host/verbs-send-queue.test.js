// Soft-RoCE frees unsignalled requests by itself. Hardware waits for a later completion, and so does this model.
import { expect, test } from 'vitest';
import { carve } from '../../dist/mpi/transport/verbs/buffers.js';
import { MAX_REQUESTS, SendQueue, SendResources } from '../../dist/mpi/transport/verbs/send-queue.js';
import { RDMA_READ, SIGNALLED } from '../../dist/verbs/work-requests.js';

const SEND_DEPTH = 64;
const resources = (buffers, depth = SEND_DEPTH) =>
  new SendResources(carve(new ArrayBuffer(buffers * 1024), 1024), depth);

function makeQueue(shared) {
  const completions = [];
  const postSends = (table, count) => {
    for (let row = 0; row < count; row++) if (table[row * 11 + 5] & SIGNALLED) completions.push(table[row * 11]);
  };
  const queue = new SendQueue({ postSends, close() {} }, 256, shared);
  return {
    queue,
    send(bytes) {
      const buffer = queue.bufferFor(bytes);
      if (buffer !== undefined) queue.addFrame(buffer, bytes);
      queue.post();
      return buffer !== undefined;
    },
    complete: () => completions.splice(0).map((id) => queue.complete(id)).length,
  };
}

test('a send queue takes its depth, and signals one inline frame in 16', () => {
  const shared = resources(0);
  const { send, complete } = makeQueue(shared);
  for (let round = 0; round < 3; round++) {
    let sent = 0;
    while (send(40)) sent++;
    expect([sent, complete(), shared.requests]).toEqual([SEND_DEPTH, SEND_DEPTH / 16, 0]);
  }
});

test('idle connections hold no send buffer, and under half of the requests', () => {
  const shared = resources(2);
  for (let peer = 0; peer < 500; peer++) {
    const { send, complete } = makeQueue(shared);
    for (const bytes of [1000, 1000, 40, 40, 40, 40, 40]) expect(send(bytes)).toBe(true);
    expect(send(1000)).toBe(false);
    complete();
    expect(shared.requests).toBeLessThan(MAX_REQUESTS / 2);
  }
});

test('a closed connection gives back all that it held', () => {
  const shared = resources(2);
  const { queue, send } = makeQueue(shared);
  for (const bytes of [1000, 40, 1000]) send(bytes);
  queue.close();
  expect([shared.requests, shared.buffers.length]).toEqual([0, 2]);
});

test('a long read leaves slots for frames, and ends with its last work request', () => {
  const { queue, send, complete } = makeQueue(resources(0));
  const ref = { bytes: 1000, goesInline: () => false };
  const read = { action: { opcode: RDMA_READ }, ref, address: 0, remoteAddress: 0, remaining: 1000, outstanding: 0 };
  while (read.remaining > 0) {
    while (read.remaining > 0 && queue.hasRdmaSlot) queue.addRdma(read, 7);
    expect(send(40)).toBe(true);
    expect(read.outstanding).toBeGreaterThan(0);
    complete();
  }
  expect(read).toMatchObject({ address: 1000, remoteAddress: 1000, outstanding: 0 });
});

test('a chain of frames in send buffers signals only its last, which frees them all', () => {
  const shared = resources(5);
  const { queue, complete } = makeQueue(shared);
  for (const bytes of [1000, 1000, 1000, 1000, 40]) queue.addFrame(queue.bufferFor(bytes), bytes);
  queue.post();
  expect([complete(), shared.requests, shared.buffers.length]).toEqual([1, 0, 5]);
});

test('a queue that is deeper than a chain fills up in several, each with a completion', () => {
  const shared = resources(0, 256);
  const { queue, complete } = makeQueue(shared);
  const chains = Array.from({ length: 5 }, () => {
    let frames = 0;
    for (; queue.hasSlot; frames++) queue.addFrame(queue.bufferFor(40), 40);
    queue.post();
    return frames;
  });
  expect(chains).toEqual([64, 64, 64, 64, 0]);
  expect([complete(), shared.requests]).toEqual([16, 0]);
});
