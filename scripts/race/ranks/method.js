// Usage: node method.js shm|verbs pool|ordinary|blocking WORK:BYTES:BATCH:WARM:SAMPLES...
// One of our ranks. `blocking` uses pool arrays and the blocking calls, and prints which of them the build lacks.
// method.c and method.py are the same, step for step: change all three.
//
// A sample times a batch of calls, each with arrays of its own. Every input is written before it and every output is
// checked after it, since arrays that nobody touches stay in the cache of whoever copied them last. The slowest rank's
// time counts. Allocation is never timed. Rank 0 prints a line of JSON for each heat, with nanoseconds for one call.
import { createRequire } from 'node:module';
import { init } from '../../../dist/mpi/index.js';

const [transport, contender, ...heats] = process.argv.slice(2);
const pooled = contender !== 'ordinary';
const blocking = contender === 'blocking';
const world = await init({ transport });
const { rank, size: ranks } = world;
const make = (count) => (pooled ? world.pool.allocUnsafe(Float64Array, count) : new Float64Array(count));
const reply = make(1);
const inputs = [];
const outputs = [];
/** Makes each call's data differ from every earlier call's. */
let stamp = 0;

function parse(text) {
  const [work, ...numbers] = text.split(':');
  const [bytes, batch, warm, samples] = numbers.map(Number);
  return { work, bytes, batch, warm, samples };
}

function allocate(batch, count) {
  for (let call = 0; call < batch; call++) {
    inputs.push(make(count));
    outputs.push(make(count));
  }
}

function release() {
  for (const array of [...inputs.splice(0), ...outputs.splice(0)]) {
    // After the first detach in a process, V8 checks every access to every typed array.
    if (pooled) world.pool.free(array, { detach: false });
  }
}

/** For an emulated guest, which has no caches to keep warm. On the host, the race names ramp.c's addon. */
const RAMP_IN_JAVASCRIPT = {
  writeRamp(array, first) {
    for (let i = 0; i < array.length; i++) array[i] = first + i;
  },
  isRamp(array, first, step) {
    for (let i = 0; i < array.length; i++) if (array[i] !== first + step * i) return false;
    return true;
  },
};
const addon = transport === 'shm' ? process.env.RACE_RAMP_ADDON : undefined;
const { writeRamp, isRamp } = addon === undefined ? RAMP_IN_JAVASCRIPT : createRequire(import.meta.url)(addon);

function isRight(work, output) {
  if (work.startsWith('allreduce')) return isRamp(output, ranks * (stamp + (ranks - 1) / 2), ranks);
  // A stream fills only rank 1's outputs.
  return (work === 'stream' && rank === 0) || isRamp(output, stamp + 1 - rank, 1);
}

// Each timed loop is a function of its own, so that its call sites stay monomorphic.
async function timePingPong(batch) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) {
    if (rank === 0) await world.send(inputs[call], { to: 1 });
    await world.recv(outputs[call], { from: 1 - rank });
    if (rank === 1) await world.send(inputs[call], { to: 0 });
  }
  return (performance.now() - start) / 2;
}

async function timeSendrecv(batch) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) {
    await world.sendrecv(inputs[call], outputs[call], { to: 1 - rank, from: 1 - rank });
  }
  return performance.now() - start;
}

/** As in osu_bw, the whole batch is under way at once, and a reply tells the sender that it has arrived. */
async function timeStream(batch) {
  const requests = new Array(batch);
  const start = performance.now();
  if (rank === 0) {
    for (let call = 0; call < batch; call++) requests[call] = world.send(inputs[call], { to: 1 });
    await Promise.all(requests);
    await world.recv(reply, { from: 1 });
  } else {
    for (let call = 0; call < batch; call++) requests[call] = world.recv(outputs[call], { from: 0 });
    await Promise.all(requests);
    await world.send(reply, { to: 0 });
  }
  return performance.now() - start;
}

async function timeAllreduce(batch) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) await world.allreduce(inputs[call], { into: outputs[call] });
  return performance.now() - start;
}

function timePingPongSync(batch) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) {
    if (rank === 0) world.sendSync(inputs[call], { to: 1 });
    world.recvSync(outputs[call], { from: 1 - rank });
    if (rank === 1) world.sendSync(inputs[call], { to: 0 });
  }
  return (performance.now() - start) / 2;
}

function timeSendrecvSync(batch) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) {
    world.sendrecvSync(inputs[call], outputs[call], { to: 1 - rank, from: 1 - rank });
  }
  return performance.now() - start;
}

function timeAllreduceSync(batch) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) world.allreduceSync(inputs[call], { into: outputs[call] });
  return performance.now() - start;
}

const AWAITED = {
  'ping-pong': timePingPong,
  sendrecv: timeSendrecv,
  stream: timeStream,
  allreduce: timeAllreduce,
  'allreduce-new': timeAllreduce,
};
const BLOCKING = { 'ping-pong': timePingPongSync, sendrecv: timeSendrecvSync, allreduce: timeAllreduceSync };
const BLOCKING_CALLS = {
  'ping-pong': ['sendSync', 'recvSync'],
  sendrecv: ['sendrecvSync'],
  allreduce: ['allreduceSync'],
};
const TIMERS = blocking ? BLOCKING : AWAITED;

async function sample({ work, bytes, batch }) {
  for (let call = 0; call < batch; call++) writeRamp(inputs[call], stamp + call + rank);
  // A rank that waited long leaves the first barrier late. All leave the second together.
  await world.barrier();
  await world.barrier();
  const ms = await TIMERS[work](batch);
  // No rank's checking takes a core from a rank that is still timed.
  await world.barrier();
  for (let call = 0; call < batch; call++, stamp++) {
    if (!isRight(work, outputs[call])) throw new Error(`rank ${rank}: wrong result: ${work} of ${bytes} bytes`);
  }
  return (ms * 1e6) / batch;
}

async function run(heat) {
  const renew = heat.work === 'allreduce-new';
  const times = new Float64Array(heat.samples);
  for (let i = -heat.warm; i < heat.samples; i++) {
    if (renew || i === -heat.warm) allocate(heat.batch, heat.bytes / Float64Array.BYTES_PER_ELEMENT);
    const ns = await sample(heat);
    if (i >= 0) times[i] = ns;
    if (renew || i === heat.samples - 1) release();
  }
  if (heat.samples === 0) return;
  await world.allreduce(times, { op: 'max' });
  if (rank > 0) return;
  console.log(JSON.stringify({ bytes: heat.bytes, samples: Array.from(times, (ns) => Number(ns.toFixed(1))) }));
}

const lacks = blocking ? BLOCKING_CALLS[parse(heats[0]).work].filter((call) => !(call in world)) : [];
if (lacks.length === 0) {
  for (const heat of heats) await run(parse(heat));
} else if (rank === 0) {
  console.log(JSON.stringify({ lacks }));
}
await world.close();
