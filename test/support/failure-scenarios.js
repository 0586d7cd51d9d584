// What must happen when ranks die or waits are given up, over every transport. Each is a whole job under `--keep-going`.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { signalRank } from './scenario-tools.js';

const LARGE = 2 ** 20;
const GRACE_MS = 1000;
const die = () => process.kill(process.pid, 'SIGKILL');
const compute = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
const failsWith = (promise, rank) => assert.rejects(promise, { code: 'ERR_RANK_FAILED', rank });

export const FAILURE_SCENARIOS = {
  /** Four ranks. Rank 2 dies having talked to rank 1 alone, and its predecessor then computes. */
  async death(world) {
    const { rank } = world;
    const byte = Buffer.alloc(1);
    if (rank === 2) {
      await world.recv(byte, { from: 1, tag: 1 });
      await world.send(Buffer.of(9), { to: 1, tag: 2 });
      await sleep(300);
      die();
    }
    const waits = [world.recv(byte, { from: 2, tag: 3 }), world.probe({ tag: 4 }), world.barrier()];
    if (rank === 1)
      waits.push(world.send(byte, { to: 2, tag: 1 }).then(() => world.send(world.alloc(LARGE), { to: 2 })));
    await Promise.all(waits.map((wait) => failsWith(wait, 2)));
    assert.deepEqual(world.failedRanks, [2]);
    await failsWith(world.send(byte, { to: 2 }), 2);
    await failsWith(world.allreduce(byte), 2);
    if (rank === 1) assert.equal((await world.recvNew({ from: 2, tag: 2 })).data[0], 9);

    // That death has been reported, so a receive from any rank now waits for the living.
    const [to, from] = { 0: [1, 3], 1: [3, 0], 3: [0, 1] }[rank];
    assert.equal((await world.sendrecv(Buffer.of(rank), byte, { to, tag: 5 })).from, from);
  },

  /** Three ranks. The survivors wait for nothing when rank 0 dies. */
  async unnoticed(world) {
    await world.barrier();
    if (world.rank === 0) await sleep(200).then(die);
    while (world.failedRanks.length === 0) await sleep(50);
    await failsWith(world.recv(Buffer.alloc(1)), 0);
    await assert.rejects(world.recv(Buffer.alloc(1), { timeoutMs: 50 }), { code: 'ERR_TIMEOUT' });
  },

  /** Three ranks. Rank 0 dies while the others are closing. */
  async closing(world) {
    await world.barrier();
    if (world.rank === 0) await sleep(500).then(die);
  },

  /** Three ranks. Ranks 1 and 2 end their programs one after the other, while rank 0 still waits for them. */
  async deserted(world) {
    const closed = (promise, rank) => assert.rejects(promise, { code: 'ERR_CLOSED', rank, message: /never come/ });
    const byte = Buffer.alloc(1);
    await world.barrier();
    if (world.rank === 1) await world.send(Buffer.of(7), { to: 0, tag: 1 });
    if (world.rank === 2) await world.recv(byte, { from: 0 }).then(() => world.send(byte, { to: 0, tag: 3 }));
    if (world.rank !== 0) return;

    const fromAny = world.recv(Buffer.alloc(1), { tag: 3 });
    await Promise.all([closed(world.recv(byte, { from: 1, tag: 2 }), 1), closed(world.probe({ from: 1, tag: 2 }), 1)]);
    assert.equal((await world.recvNew({ from: 1, tag: 1 })).data[0], 7);
    await closed(world.broadcast(byte, { root: 1 }), 1);
    await world.send(byte, { to: 2 });
    assert.equal((await fromAny).from, 2);
    await closed(world.recv(byte), 2);
    assert.deepEqual(world.failedRanks, []);
  },

  /** Two ranks. Rank 1 dies in the middle of a message, and leaves rank 0 alone. */
  async bereft(world) {
    await world.barrier();
    if (world.rank === 1) {
      world.send(Buffer.alloc(LARGE), { to: 0 });
      compute(500);
      die();
    }
    await world.probe();
    await failsWith(world.recv(Buffer.alloc(LARGE)), 1);
    await assert.rejects(world.recv(Buffer.alloc(1), { timeoutMs: 50 }), { code: 'ERR_TIMEOUT' });
    await failsWith(world.recv(Buffer.alloc(1)), 1);
  },

  /** Three ranks. Rank 2 ends its program while rank 0 waits for it on one communicator, and is busy on another. */
  async distracted(world) {
    const pair = await world.split({ color: world.rank === 1 ? null : 0 });
    const stop = new Uint8Array(1);
    if (world.rank === 0) {
      assert.rejects(pair.recv(Buffer.alloc(1)), { code: 'ERR_CLOSED', rank: 2 }).then(() => stop.fill(1));
      for (let last = 0; last === 0; await sleep(50)) {
        last = stop[0];
        await world.sendrecv(Buffer.of(last), Buffer.alloc(1), { to: 1, from: 1 });
      }
    }
    while (world.rank === 1 && stop[0] === 0) {
      await world.recv(stop, { from: 0 });
      await world.send(stop, { to: 0 });
    }
  },

  /** Two ranks. The root of a broadcast that has a timeout computes straight after it. */
  async hasty(world) {
    const buffer = Buffer.alloc(32 * 1024, world.rank + 1);
    await world.barrier();
    if (world.rank === 0) await sleep(100);
    await world.broadcast(buffer, { timeoutMs: 2000 });
    if (world.rank === 0) compute(3500);
    await world.barrier();
    assert.equal(buffer.at(-1), 1);
  },

  /** Three ranks. One computes for longer than a silence may last, and one is stopped for 5 s. */
  async slow(world, computeMs = 9000) {
    const pids = new Int32Array(3);
    await world.allgather(Int32Array.of(process.pid), { into: pids });
    if (world.rank === 1) compute(Number(computeMs));
    const barrier = world.barrier();
    if (world.rank === 0) {
      signalRank(pids[2], 'SIGSTOP');
      await sleep(5000);
      signalRank(pids[2], 'SIGCONT');
    }
    await barrier;
    assert.deepEqual(world.failedRanks, []);
  },

  /** Two ranks. Waits are given up, and the world goes on. */
  async deadline(world) {
    const large = world.alloc(LARGE).fill(1);
    const timedOut = (message) => ({ code: 'ERR_TIMEOUT', message });
    await world.barrier();
    if (world.rank === 0) {
      await world.probe({ from: 1, tag: 6 });
      const other = world.recv(Buffer.alloc(1), { tag: 8 });
      const pending =
        /receive from any rank with tag 8; a receive from rank 1 with tag 7.*1 bytes from rank 1 with tag 6/;
      await assert.rejects(world.recv(large, { from: 1, tag: 7, timeoutMs: 20 }), timedOut(pending));
      await assert.rejects(world.send(large, { to: 1, timeoutMs: 20 }), timedOut(/send of 1048576 bytes to rank 1/));
      await assert.rejects(world.send(large, { to: 1, signal: AbortSignal.timeout(20) }), { code: 'ERR_ABORTED' });
      await assert.rejects(world.allreduce(large, { timeoutMs: 20 }), timedOut(/allreduce .* rank 1 in collective/));
      large.fill(2);
      await world.send(Buffer.alloc(1), { to: 1, tag: 9 });
      await other;
    } else {
      await Promise.all([world.send(Buffer.alloc(1), { to: 0, tag: 6 }), world.recv(Buffer.alloc(1), { tag: 9 })]);
      await assert.rejects(world.allreduce(large), { code: 'ERR_TIMEOUT', rank: 0 });
      await world.recv(large.fill(0), { tag: 0, timeoutMs: 60_000 });
      assert(
        large.every((value) => value === 1),
        'a send that was given up has the bytes that it was called with',
      );
      await world.send(Buffer.alloc(1), { to: 0, tag: 8 });
    }
    await world.barrier({ timeoutMs: 60_000 });
    assert.deepEqual(world.failedRanks, []);
  },

  /** Two ranks. A receive times out after it has matched: first while its sender answers, and then while it is stopped. */
  async midway(world) {
    const buffer = world.rank === 0 ? Buffer.alloc(64 * LARGE, 1) : world.alloc(64 * LARGE);
    const part = buffer.subarray(0, 16 * LARGE);
    const pid = Int32Array.of(process.pid);
    await world.broadcast(pid);
    if (world.rank === 0) {
      await world.send(part, { to: 1 });
      await world.barrier();
      // No transport can end a revocable send of an ordinary buffer without its sender.
      const send = world.send(buffer, { to: 1, timeoutMs: 600_000 });
      compute(100);
      world.progress();
      process.kill(process.pid, 'SIGSTOP');
      await failsWith(send, 1);
      return;
    }
    await world.probe();
    assert.equal((await world.recv(part, { timeoutMs: 1 })).bytes, part.length);
    assert.deepEqual([part.indexOf(0), world.failedRanks], [-1, []]);

    await world.barrier();
    await world.probe();
    const start = performance.now();
    try {
      await assert.rejects(world.recv(buffer, { timeoutMs: 1 }), { code: 'ERR_TIMEOUT', message: /on their way/ });
      assert(performance.now() - start >= GRACE_MS, 'the sender had its grace period');
      buffer.fill(7);
    } finally {
      signalRank(pid[0], 'SIGCONT');
    }
    await sleep(300);
    assert.deepEqual([buffer.indexOf(1), world.failedRanks], [-1, [0]]);
  },
};
