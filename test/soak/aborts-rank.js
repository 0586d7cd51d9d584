// Two ranks on each of two guests. Transfers are given up midway, and no byte may land once the promise has rejected.
import assert from 'node:assert/strict';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { createPool, openDevice } from '../../dist/index.js';
import { init } from '../../dist/mpi/index.js';
import { KiB, MiB, randomStream, SHORT } from './common.js';
import { mendAtExit, setQueue } from './wire.js';

const ABORTS = SHORT ? 10 : 150;
const BYTES = 512 * KiB;
/** One work request, so no completion shows progress before the last byte. */
const WORLD_BYTES = 256 * KiB;
/** At this rate they take about 2.7 s: longer than the grace period, and too short to count as a death. */
const WORLD_RATE = '800kbit';
const COMPUTE_MS = 3500;
const [BLANK, SENT, AFTER] = [0, 1, 2];
/** For the packets that were on their way. */
const QUIET_MS = 60;
const [SINK, SOURCE] = [0, 2];

const world = await init({ transport: 'verbs' });
if (world.rank === SOURCE) {
  // At full speed most transfers are over before the other guest gets to stop them.
  setQueue('netem rate 20mbit');
  mendAtExit();
}
const random = randomStream(0);
const isMidway = (buffer) => buffer[0] === SENT && buffer.at(-1) === BLANK;

/** The NIC fills a buffer in order, so a late packet would land just after the last that came. */
function unfilled(buffer) {
  const arrived = buffer.indexOf(BLANK);
  return arrived < 0 ? buffer.subarray(0, 0) : buffer.subarray(arrived);
}

/** Says whether the transfer was stopped midway. The buffer is compared from the moment of the rejection. */
async function staysStill(buffer, transfer, code, quietMs = QUIET_MS) {
  const outcome = await transfer.then(
    () => undefined,
    (error) => ({ error, midway: isMidway(buffer), rest: unfilled(buffer).fill(AFTER) }),
  );
  if (outcome === undefined) return false;
  assert.equal(outcome.error.code, code, outcome.error.message);
  await sleep(quietMs);
  assert.equal(outcome.rest.indexOf(SENT), -1, 'a byte landed after the promise had rejected');
  return outcome.midway;
}

async function connect(device, peer, remote) {
  const pair = device.createQueuePair();
  await world.sendValue({ address: pair.address, remote }, { to: peer });
  const { value } = await world.recvValue({ from: peer });
  pair.connect(value.address);
  await world.sendrecv(Buffer.alloc(1), Buffer.alloc(1), { to: peer, from: peer });
  return { pair, remote: value.remote };
}

/** The source does as the sink tells it. */
async function serve(device, pool) {
  const source = pool.alloc(BYTES).fill(SENT);
  const { rkey, remoteAddress, length } = pool.register(source);
  for (;;) {
    const { value: verb } = await world.recvValue({ from: SINK });
    if (verb === 'stop') return;
    const { pair } = await connect(device, SINK, { rkey, remoteAddress, length });
    const sent = verb === 'recv' ? pair.send(source).catch(() => {}) : undefined;
    await world.recvValue({ from: SINK });
    pair.close();
    await sent;
  }
}

async function abortMany(device, pool) {
  const buffer = pool.alloc(BYTES);
  const counts = { signal: 0, timeoutMs: 0 };
  let [tries, timeoutMs] = [0, 60];
  while (counts.signal + counts.timeoutMs < ABORTS) {
    assert(++tries <= 4 * ABORTS + 20, `too few transfers were caught midway: ${JSON.stringify(counts)}`);
    const [verb, how] = [random.pick(['read', 'recv']), random.pick(Object.keys(counts))];
    await world.sendValue(verb, { to: SOURCE });
    const { pair, remote } = await connect(device, SOURCE);
    const controller = new AbortController();
    const options = how === 'signal' ? { signal: controller.signal } : { timeoutMs };
    buffer.fill(BLANK);
    const transfer = verb === 'read' ? pair.read(buffer, remote, options) : pair.recv(buffer, options);
    const verdict = staysStill(buffer, transfer, how === 'signal' ? 'ERR_ABORTED' : 'ERR_TIMEOUT');
    if (how === 'signal') {
      const [mark, end] = [random(BYTES / 4), performance.now() + 5000];
      while (buffer[mark] === BLANK && performance.now() < end) await nextTurn();
      controller.abort();
    }
    if (await verdict) counts[how]++;
    else if (how === 'timeoutMs') timeoutMs = Math.ceil(timeoutMs * (buffer[0] === SENT ? 0.5 : 1.5));
    pair.close();
    await world.sendValue('done', { to: SOURCE });
  }
  await world.sendValue('stop', { to: SOURCE });
  console.log(
    `aborts: of ${tries} reads and receives on queue pairs, ${counts.signal} were stopped midway by a signal and ` +
      `${counts.timeoutMs} by a timeout. No byte landed late.`,
  );
}

if (world.rank === SINK || world.rank === SOURCE) {
  const device = openDevice();
  await (world.rank === SINK ? abortMany : serve)(device, createPool({ device, size: MiB, remoteAccess: 'read' }));
  device.close();
}
await world.barrier();

// A receive that times out midway ends its link if the sender then gives no sign for the grace period. So the sender
// computes while its NIC's packets trickle in. Each of the four links between the guests serves once, one at a time.
const buffer = world.alloc(WORLD_BYTES);
const tell = (peer) => world.sendrecv(Buffer.alloc(1), Buffer.alloc(1), { to: peer, from: peer, tag: 1 });
if (world.rank < SOURCE) {
  let midway = 0;
  for (const from of [2, 3]) {
    buffer.fill(BLANK);
    await tell(from);
    await world.probe({ from, tag: 2 });
    const transfer = world.recv(buffer, { from, tag: 2, timeoutMs: 1 });
    if (await staysStill(buffer, transfer, 'ERR_TIMEOUT', 10 * QUIET_MS)) midway++;
  }
  assert(midway > 0, 'no receive was caught midway');
  console.log(`aborts: on rank ${world.rank} of a world, ${midway} receives timed out midway. No byte landed late.`);
} else {
  buffer.fill(SENT);
  if (world.rank === SOURCE) setQueue(`netem rate ${WORLD_RATE}`);
  else await tell(SOURCE);
  for (const to of [0, 1]) {
    await tell(to);
    const send = world.send(buffer, { to, tag: 2 });
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, COMPUTE_MS);
    await send.catch((error) => assert.equal(error.code, 'ERR_RANK_FAILED'));
  }
  if (world.rank === SOURCE) await tell(SOURCE + 1);
}
await world.close();
