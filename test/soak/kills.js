// Kills one rank of a job at a random moment: over shared memory on the host, and over verbs in a guest.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { startRanks } from '../support/ranks.js';
import {
  ERRORS_WITHIN_MS,
  IN_GUEST,
  inParallel,
  randomStream,
  recordsIn,
  SEED,
  SHORT,
  seconds,
  sourceOf,
} from './common.js';

const KILLS = IN_GUEST ? (SHORT ? 2 : 16) : SHORT ? 9 : 184;
const AT_ONCE = IN_GUEST ? 2 : 3;
const LATEST_KILL_MS = IN_GUEST ? 2000 : 200;

/** Nothing for a process that has ended. */
function parentOf(pid) {
  try {
    const [state, parent] = readFileSync(`/proc/${pid}/stat`, 'latin1').split(') ').at(-1).split(' ');
    return state === 'Z' ? undefined : Number(parent);
  } catch {
    return undefined;
  }
}

/** In the whole machine, so it means something only in a guest. */
function pinnedPages() {
  const vmstat = readFileSync('/proc/vmstat', 'latin1');
  const count = (name) => Number(new RegExp(`^nr_foll_pin_${name} (\\d+)`, 'm').exec(vmstat)[1]);
  return count('acquired') - count('released');
}

async function soon(condition) {
  for (let tries = 0; tries < 100 && !condition(); tries++) await sleep(50);
  return condition();
}

async function killOne(index) {
  const random = randomStream(index);
  const size = IN_GUEST ? 3 : 2 + random(3);
  const victim = random(size);
  const { output, ended } = startRanks(size, sourceOf('kills-rank.js'), {
    flags: ['--keep-going'],
    args: [String(index), String(victim), IN_GUEST && index % 2 === 1 ? 'lwk' : 'pool'],
    env: { PREREG_TRANSPORT: IN_GUEST ? 'verbs' : 'shm' },
    timeout: IN_GUEST ? 90_000 : 30_000,
  });
  let over = false;
  const end = () => {
    over = true;
  };
  ended.then(end, end);
  const started = () => recordsIn(output.stdout).filter(({ pid }) => pid !== undefined);
  while (!over && started().length < size) await sleep(10);
  const ranks = started().map(({ pid }) => pid);
  const proxies = readdirSync('/proc').filter((pid) => /^\d+$/.test(pid) && ranks.includes(parentOf(pid)));
  await sleep(random(LATEST_KILL_MS));
  const killedAt = Date.now();
  if (!over) process.kill(started().find(({ rank }) => rank === victim).pid, 'SIGKILL');

  const { status, stdout, stderr } = await ended;
  const survivors = recordsIn(stdout).filter(({ steps }) => steps !== undefined);
  assert.deepEqual({ status, survivors: survivors.length }, { status: 137, survivors: size - 1 }, stderr);
  const gone = await soon(() => [...ranks, ...proxies].every((pid) => parentOf(pid) === undefined));
  assert(gone, 'a process is left');
  const delay = Math.max(...survivors.map(({ firstErrorAt }) => firstErrorAt)) - killedAt;
  assert(delay <= ERRORS_WITHIN_MS, `an error took ${seconds(delay)}`);
  return delay;
}

const pinnedBefore = IN_GUEST ? pinnedPages() : 0;
const delays = [];
await inParallel(KILLS, AT_ONCE, async (index) => {
  try {
    delays.push(await killOne(index));
  } catch (error) {
    console.error(`Kill ${index} (SOAK_SEED=${SEED}) failed: ${error.message}`);
  }
});
assert.equal(delays.length, KILLS, 'some kills failed');
if (IN_GUEST) assert(await soon(() => pinnedPages() === pinnedBefore), 'pages are left pinned');
delays.sort((a, b) => a - b);
console.log(
  `kills over ${IN_GUEST ? 'verbs' : 'shm'}: ${KILLS}, with no hang, no wrong result and nothing left. ` +
    `Every survivor had its error after ${delays[KILLS >> 1]} ms in the median, and ${delays.at(-1)} ms at worst.`,
);
