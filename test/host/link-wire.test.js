// Soft-RoCE frees unsignalled requests by itself. Hardware waits for a later completion, and so does this model.
import { expect, test } from 'vitest';
import { carve } from '../../dist/mpi/verbs-link/vbufs.js';
import { MAX_REQUESTS, SEND_DEPTH, SendStock, Wire } from '../../dist/mpi/verbs-link/wire.js';
import { SIGNALLED } from '../../dist/verbs/work-requests.js';

function makeWire(stock) {
  const completions = [];
  const postSends = (table, count) => {
    for (let row = 0; row < count; row++) if (table[row * 11 + 5] & SIGNALLED) completions.push(table[row * 11]);
  };
  const wire = new Wire({ postSends, close() {} }, 256, stock);
  return {
    wire,
    send(bytes) {
      const buffer = wire.bufferFor(bytes);
      if (buffer !== undefined) wire.addFrame(buffer, bytes);
      wire.post();
      return buffer !== undefined;
    },
    complete: () => completions.splice(0).map((id) => wire.complete(id)).length,
  };
}

test('a send queue takes its depth, and signals one inline frame in 16', () => {
  const stock = new SendStock([]);
  const { send, complete } = makeWire(stock);
  for (let round = 0; round < 3; round++) {
    let sent = 0;
    while (send(40)) sent++;
    expect([sent, complete(), stock.requests]).toEqual([SEND_DEPTH, SEND_DEPTH / 16, 0]);
  }
});

test('idle connections hold no send buffer, and under half of the requests', () => {
  const stock = new SendStock(carve(2, 1024));
  for (let peer = 0; peer < 500; peer++) {
    const { send, complete } = makeWire(stock);
    for (const bytes of [1000, 1000, 40, 40, 40, 40, 40]) expect(send(bytes)).toBe(true);
    expect(send(1000)).toBe(false);
    complete();
    expect(stock.requests).toBeLessThan(MAX_REQUESTS / 2);
  }
});

test('a closed connection gives back all that it held', () => {
  const stock = new SendStock(carve(2, 1024));
  const { wire, send } = makeWire(stock);
  for (const bytes of [1000, 40, 1000]) send(bytes);
  wire.close();
  expect([stock.requests, stock.buffers.length]).toEqual([0, 2]);
});
