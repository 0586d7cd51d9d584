// Usage: node method.js shm|verbs pool|ordinary WORK:BYTES:BATCH:WARM:SAMPLES...
// One of our ranks. method.c is the same, step for step: change them together.
//
// A sample times a batch of calls, each with arrays of its own. Every input is written before it and every output is
// checked after it, since arrays that nobody touches stay in the cache of whoever copied them last. The slowest rank's
// time counts. Allocation is never timed. Rank 0 prints a line of JSON for each heat, with nanoseconds for one call.
import { init } from '../../../dist/mpi/index.js';

const [transport, memory, ...heats] = process.argv.slice(2);
const world = await init({ transport });
const { rank, size: ranks } = world;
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
  const make = () => (memory === 'pool' ? world.pool.allocUnsafe(Float64Array, count) : new Float64Array(count));
  for (let call = 0; call < batch; call++) {
    inputs.push(make());
    outputs.push(make());
  }
}

function release() {
  for (const array of [...inputs.splice(0), ...outputs.splice(0)]) {
    // After the first detach in a process, V8 checks every access to every typed array.
    if (memory === 'pool') world.pool.free(array, { detach: false });
  }
}

function writeRamp(array, first) {
  for (let i = 0; i < array.length; i++) array[i] = first + i;
}

function isRamp(array, first, step) {
  for (let i = 0; i < array.length; i++) if (array[i] !== first + step * i) return false;
  return true;
}

async function timePingPong(batch) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) {
    if (rank === 0) await world.send(inputs[call], { to: 1 });
    await world.recv(outputs[call], { from: 1 - rank });
    if (rank === 1) await world.send(inputs[call], { to: 0 });
  }
  return (performance.now() - start) / 2;
}

async function timeAllreduce(batch) {
  const start = performance.now();
  for (let call = 0; call < batch; call++) await world.allreduce(inputs[call], { into: outputs[call] });
  return performance.now() - start;
}

async function sample({ work, bytes, batch }) {
  const pingPong = work === 'ping-pong';
  for (let call = 0; call < batch; call++) writeRamp(inputs[call], stamp + call + rank);
  // A rank that waited long leaves the first barrier late. All leave the second together.
  await world.barrier();
  await world.barrier();
  const ms = await (pingPong ? timePingPong(batch) : timeAllreduce(batch));
  // No rank's checking takes a core from a rank that is still timed.
  await world.barrier();
  for (let call = 0; call < batch; call++, stamp++) {
    const first = pingPong ? stamp + 1 - rank : ranks * (stamp + (ranks - 1) / 2);
    if (!isRamp(outputs[call], first, pingPong ? 1 : ranks)) {
      throw new Error(`rank ${rank}: wrong result: ${work} of ${bytes} bytes`);
    }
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

for (const heat of heats) await run(parse(heat));
await world.close();
