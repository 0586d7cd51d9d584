// Usage: node method.js shm|tcp|verbs pool|ordinary|blocking WORK:BYTES:BATCH:WARM:SAMPLES...
// One of our ranks. `blocking` uses pool arrays and the blocking calls, and prints which of them the build lacks.
// method.c and method.py are the same, step for step: change all three.
//
// A sample times a batch of calls, each with arrays of its own. Every input is written before it and every output is
// checked after it, since arrays that nobody touches stay in the cache of whoever copied them last. The slowest rank's
// time counts. Allocation is never timed. Rank 0 prints a line of JSON for each heat, with nanoseconds for one call.
// BYTES is the size of one rank's block. The root is rank 0, and the operator is the sum.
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

const inputBlocks = (work) => (['reduce-scatter', 'scatter', 'alltoall'].includes(work) ? ranks : 1);
const outputBlocks = (work) => (['gather', 'allgather', 'alltoall'].includes(work) ? ranks : 1);

function allocate(work, batch, count) {
  for (let call = 0; call < batch; call++) {
    inputs.push(make(count * inputBlocks(work)));
    outputs.push(make(count * outputBlocks(work)));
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
const addon = transport === 'verbs' ? undefined : process.env.RACE_RAMP_ADDON;
const { writeRamp, isRamp } = addon === undefined ? RAMP_IN_JAVASCRIPT : createRequire(import.meta.url)(addon);

/** Where a rank's input starts. The fraction keeps one rank's elements from passing for another's. */
const firstOf = (owner) => stamp + owner / 8;

/** Whether `output` is the sum of the first `terms` ranks' inputs, from element `offset` on. */
function isSum(output, terms, offset) {
  return isRamp(output, terms * ((firstOf(0) + firstOf(terms - 1)) / 2 + offset), terms);
}

/** Whether each block of `output` is its rank's input, from element `offset` on. */
function isGathered(output, count, offset) {
  for (let owner = 0; owner < ranks; owner++) {
    if (!isRamp(output.subarray(owner * count, (owner + 1) * count), firstOf(owner) + offset, 1)) return false;
  }
  return true;
}

/** A rank that the call gives no output has nothing to check. */
function isRight(work, output, count) {
  switch (work) {
    case 'barrier':
      return true;
    case 'stream':
    case 'broadcast':
      return rank === 0 || isRamp(output, firstOf(0), 1);
    case 'reduce':
      return rank > 0 || isSum(output, ranks, 0);
    case 'allreduce':
    case 'allreduce-new':
      return isSum(output, ranks, 0);
    case 'reduce-scatter':
      return isSum(output, ranks, rank * count);
    case 'scan':
      return isSum(output, rank + 1, 0);
    case 'gather':
      return rank > 0 || isGathered(output, count, 0);
    case 'scatter':
      return isRamp(output, firstOf(0) + rank * count, 1);
    case 'allgather':
      return isGathered(output, count, 0);
    case 'alltoall':
      return isGathered(output, count, rank * count);
    default:
      return isRamp(output, firstOf(1 - rank), 1);
  }
}

/** A barrier has no output. One more batch, untimed, shows by the host's clock that no rank leaves before all enter. */
async function checkBarriers(batch) {
  const [entered, left] = [new Float64Array(batch), new Float64Array(batch)];
  for (let call = 0; call < batch; call++) {
    entered[call] = Number(process.hrtime.bigint());
    await COLLECTIVES.barrier();
    left[call] = Number(process.hrtime.bigint());
  }
  await world.allreduce(entered, { op: 'max' });
  if (left.some((ns, call) => ns < entered[call])) throw new Error(`rank ${rank}: wrong result: barrier`);
}

// Each timed loop is a function of its own, so that its call sites stay monomorphic. A job runs only one collective.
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

async function timeCollective(batch, collective) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) await collective(inputs[call], outputs[call]);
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

function timeCollectiveSync(batch, collective) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) collective(inputs[call], outputs[call]);
  return performance.now() - start;
}

const AWAITED_COLLECTIVES = {
  barrier: () => world.barrier(),
  broadcast: (input, output) => world.broadcast(rank === 0 ? input : output),
  reduce: (input, into) => world.reduce(input, { into }),
  allreduce: (input, into) => world.allreduce(input, { into }),
  'allreduce-new': (input, into) => world.allreduce(input, { into }),
  'reduce-scatter': (input, into) => world.reduceScatter(input, { into }),
  scan: (input, into) => world.scan(input, { into }),
  gather: (input, into) => world.gather(input, { into }),
  scatter: (input, into) => world.scatter(input, { into }),
  allgather: (input, into) => world.allgather(input, { into }),
  alltoall: (input, into) => world.alltoall(input, { into }),
};
const BLOCKING_COLLECTIVES = {
  barrier: () => world.barrierSync(),
  broadcast: (input, output) => world.broadcastSync(rank === 0 ? input : output),
  reduce: (input, into) => world.reduceSync(input, { into }),
  allreduce: (input, into) => world.allreduceSync(input, { into }),
  'reduce-scatter': (input, into) => world.reduceScatterSync(input, { into }),
  scan: (input, into) => world.scanSync(input, { into }),
  gather: (input, into) => world.gatherSync(input, { into }),
  scatter: (input, into) => world.scatterSync(input, { into }),
  allgather: (input, into) => world.allgatherSync(input, { into }),
  alltoall: (input, into) => world.alltoallSync(input, { into }),
};
const COLLECTIVES = blocking ? BLOCKING_COLLECTIVES : AWAITED_COLLECTIVES;
const MESSAGE_TIMERS = blocking
  ? { 'ping-pong': timePingPongSync, sendrecv: timeSendrecvSync }
  : { 'ping-pong': timePingPong, sendrecv: timeSendrecv, stream: timeStream };

function timeBatch(work, batch) {
  if (work in MESSAGE_TIMERS) return MESSAGE_TIMERS[work](batch);
  return (blocking ? timeCollectiveSync : timeCollective)(batch, COLLECTIVES[work]);
}

const blockingCallsOf = (work) =>
  ({ 'ping-pong': ['sendSync', 'recvSync'], 'reduce-scatter': ['reduceScatterSync'] })[work] ?? [`${work}Sync`];

async function sample({ work, bytes, batch }) {
  const count = bytes / Float64Array.BYTES_PER_ELEMENT;
  for (let call = 0; call < batch; call++) writeRamp(inputs[call], firstOf(rank) + call);
  // A rank that waited long leaves the first barrier late. All leave the second together.
  await world.barrier();
  await world.barrier();
  const ms = await timeBatch(work, batch);
  // No rank's checking takes a core from a rank that is still timed.
  await world.barrier();
  for (let call = 0; call < batch; call++, stamp++) {
    if (!isRight(work, outputs[call], count)) throw new Error(`rank ${rank}: wrong result: ${work} of ${bytes} bytes`);
  }
  return (ms * 1e6) / batch;
}

async function run(heat) {
  const renew = heat.work === 'allreduce-new';
  const times = new Float64Array(heat.warm + heat.samples);
  for (let i = -heat.warm; i < heat.samples; i++) {
    if (renew || i === -heat.warm) allocate(heat.work, heat.batch, heat.bytes / Float64Array.BYTES_PER_ELEMENT);
    times[heat.warm + i] = await sample(heat);
    if (renew || i === heat.samples - 1) release();
  }
  // A heat that only warms up does these too, or V8 would first meet them between two timed heats, and compile again.
  if (heat.work === 'barrier') await checkBarriers(heat.batch);
  await world.allreduce(times, { op: 'max' });
  if (rank > 0 || heat.samples === 0) return;
  const samples = Array.from(times.subarray(heat.warm), (ns) => Number(ns.toFixed(1)));
  console.log(JSON.stringify({ bytes: heat.bytes, samples }));
}

const lacks = blocking ? blockingCallsOf(parse(heats[0]).work).filter((call) => !(call in world)) : [];
if (lacks.length === 0) {
  for (const heat of heats) await run(parse(heat));
} else if (rank === 0) {
  console.log(JSON.stringify({ lacks }));
}
await world.close();
