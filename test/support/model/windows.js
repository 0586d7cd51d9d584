// A window's whole life. Each rank's array has a slot for every rank, and then a counter and a word for every rank.
import assert from 'node:assert/strict';
import { concat, contents, range, sum } from './data.js';
import { expectBytes, wipe } from './memory.js';

export function window(step, { members, communicator }) {
  const { common, memory } = step;
  const ranks = range(members.length);
  const id = common.uint32();
  const slotBytes = step.drawCount(Uint8Array, { maxBytes: step.maxBytes / ranks.length });
  if (!communicator) return [];

  const { rank } = communicator;
  const allSlotBytes = slotBytes * ranks.length;
  const counterAt = Math.ceil(allSlotBytes / 8) * 8;
  const slot = (origin, target) => contents(Uint8Array, slotBytes, [id, origin, target]);
  const slotsOf = (target) => concat(ranks.map((origin) => slot(origin, target)));
  const addends = ranks.map((origin) => origin + 1);

  async function write(call, win, target) {
    const buffer = memory.copyOf(slot(rank, target));
    const word = { rank: target, offset: counterAt + 8 * (1 + rank) };
    await Promise.all([
      call(win, 'put', [buffer], { to: target, offset: rank * slotBytes }).then(() => wipe(buffer)),
      call(win, 'fetchAdd', [addends[rank]], { rank: target, offset: counterAt }),
    ]);
    assert.equal(await call(win, 'compareSwap', [0, addends[rank]], word), 0n);
    assert.equal(await call(win, 'compareSwap', [0, -1], word), BigInt(addends[rank]));
  }

  async function read(call, win, target) {
    const buffer = memory.blank(Uint8Array, allSlotBytes);
    await call(win, 'get', [buffer], { from: target });
    expectBytes(`the slots of rank ${target}`, buffer, slotsOf(target));
    wipe(buffer);
  }

  async function run(call) {
    const array = communicator.alloc(Uint8Array, counterAt + 8 * (1 + ranks.length));
    const win = await call(communicator, 'createWindow', [array], {});
    await Promise.all(ranks.map((target) => write(call, win, target)));
    await call(win, 'fence', [], {});
    const words = BigInt64Array.from([sum(addends), ...addends], BigInt);
    expectBytes("the window's array", array, concat([slotsOf(rank), Buffer.alloc(counterAt - allSlotBytes), words]));
    await Promise.all(ranks.map((target) => read(call, win, target)));
    await call(win, 'fence', [], {});
    win.close();
    communicator.pool.free(array, { detach: false });
  }
  return [{ run, severalCalls: true }];
}
