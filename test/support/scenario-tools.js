// What the scenarios of scenario-jobs.js share.
import assert from 'node:assert/strict';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const NEVER_MS = 3_600_000;

// Taken now, since a scenario may mock it.
const { setTimeout } = globalThis;
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
/** Keeps the event loop and the library from running, without using a core. */
export const compute = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
export const die = () => process.kill(process.pid, 'SIGKILL');

/** The id has come through the code under test, and a wrong one such as 0 or -1 would reach other processes. */
export function signalRank(pid, signal) {
  assert(pid > 1, `${pid} is no rank's process id`);
  assert.match(readFileSync(`/proc/${pid}/status`, 'latin1'), new RegExp(`^PPid:\\s${process.ppid}$`, 'm'));
  process.kill(pid, signal);
}

/** Lets ranks order their steps without a message, and so without making progress. */
export class Marks {
  constructor(prefix) {
    this.prefix = prefix;
  }

  set(name) {
    writeFileSync(`${this.prefix} ${name}`, '');
  }

  has(name) {
    return existsSync(`${this.prefix} ${name}`);
  }

  computeUntil(name) {
    while (!this.has(name)) compute(2);
  }

  async sleepUntil(name) {
    while (!this.has(name)) await sleep(2);
  }
}

/** The error of a call, whether it throws or rejects. */
export async function errorOf(call) {
  try {
    await call();
  } catch (error) {
    return error;
  }
  assert.fail(`${call} has succeeded`);
}

export const COLLECTIVES = [
  ...['barrier', 'broadcast', 'reduce', 'allreduce', 'reduceScatter', 'scan'],
  ...['gather', 'scatter', 'allgather', 'alltoall'],
];
export const WITH_BLOCKING_FORMS = ['send', 'recv', 'sendrecv', ...COLLECTIVES];
export const REDUCTIONS = ['reduce', 'allreduce', 'reduceScatter', 'scan'];

/** Every call of a communicator, as `[name, arguments, options]`. None of them can end unless `peer` takes part. */
export function callsOf(communicator, peer) {
  const one = () => new Float64Array(1);
  const all = () => new Float64Array(communicator.size);
  const large = Buffer.alloc(100 * KiB);
  return [
    ['send', [large], { to: peer }],
    ['sendValue', [large], { to: peer }],
    ['recv', [one()], { from: peer }],
    ['recvNew', [], { from: peer }],
    ['recvValue', [], { from: peer }],
    ['probe', [], { from: peer }],
    ['sendrecv', [large, Buffer.alloc(large.length)], { to: peer, from: peer }],
    ['barrier', [], {}],
    ['broadcast', [one()], { root: peer }],
    ['reduce', [one()], { root: communicator.rank }],
    ['allreduce', [one()], {}],
    ['reduceScatter', [all()], { into: one() }],
    ['scan', [one()], {}],
    ['gather', [one()], { root: communicator.rank, into: all() }],
    ['scatter', [all()], { root: peer, into: one() }],
    ['allgather', [one()], { into: all() }],
    ['alltoall', [all()], { into: all() }],
    ['split', [], { color: 0 }],
    ['dup', [], {}],
    ['createWindow', [communicator.alloc(8)], {}],
  ];
}

/** The same for a window of 64-bit integers, where only the fence needs `peer`. */
export function windowCallsOf(peer) {
  return [
    ['put', [new BigInt64Array(1)], { to: peer }],
    ['get', [new BigInt64Array(1)], { from: peer }],
    ['fetchAdd', [1], { rank: peer }],
    ['compareSwap', [0, 1], { rank: peer }],
    ['fence', [], {}],
  ];
}
