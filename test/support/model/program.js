// A seeded random program for any world, whose every result is checked byte for byte against a sequential model.
// It uses only the public API.
//
// The program is a series of steps. In a step, all ranks draw the same operations, and each turns its part of them into
// tasks. A task's `run(call)` makes one call, or `severalCalls` one after another, and checks the results. Each rank
// chooses for itself the kinds of memory, the options, the pauses between calls, and which calls block.
//
// A group is a communicator as the model sees it: `members` are its world ranks in order, and `communicator` is null on
// the other ranks.
import assert from 'node:assert/strict';
import { collective } from './collectives.js';
import { range } from './data.js';
import { burst, pingPong, shift } from './messages.js';
import { Step } from './step.js';
import { window } from './windows.js';

const MAX_GROUPS = 6;

const DEFAULTS = { seed: 1, steps: 100, maxBytes: 1_300_000, maxBurst: 400, hangMs: 30_000, blocking: true };

/** Splits only shrink groups, so the first group, which is the world, is drawn more often than the others. */
function drawGroup({ common }, groups) {
  return common.oneIn(2) ? groups[0] : common.pick(groups);
}

/** A barrier, after which no wildcard receive of a burst is left to take a later step's message. */
async function endBurst(step, { communicator }) {
  await step.waitAll();
  if (communicator) await step.start({ run: (call) => call(communicator, 'barrier', [], {}) }, { mayBlock: true });
}

/** Several operations in flight. Ranks start those of different communicators in different orders. */
async function overlapping(step, groups) {
  const { common, own } = step;
  const collectives = new Map(groups.map((group) => [group, []]));
  const messages = new Map();
  const bursts = [];
  for (let left = 1 + common.below(5); left > 0; left--) {
    const group = drawGroup(step, groups);
    const choice = common.below(6);
    if (choice > 2 || messages.has(group)) collectives.get(group).push(...collective(step, group));
    else if (choice === 2) messages.set(group, shift(step, group));
    else {
      const { sends, receives } = burst(step, group);
      messages.set(group, own.interleave([sends, receives]));
      bursts.push(group);
    }
  }

  const tasks = own.interleave([...collectives.values(), ...messages.values()]);
  // A rank may block only once it has made every other call that a peer may be waiting for.
  const blocker = tasks.some((task) => task.severalCalls) ? undefined : tasks.at(-1);
  for (const task of tasks) {
    step.start(task, { mayBlock: task === blocker });
    await step.pause();
  }
  for (const group of bursts) await endBurst(step, group);
}

/** Operations that all ranks start in the same order, so that any call may block, or be left in flight. */
async function ordered(step, groups) {
  const { common, own } = step;
  const operations = [
    collective,
    collective,
    (_, group) => shift(step, group, common.pick([1, 1, 6])),
    (_, group) => pingPong(step, group, common.pick([1, 1, 2, 12])),
  ];
  const tasks = range(1 + common.below(6)).flatMap(() => common.pick(operations)(step, drawGroup(step, groups)));
  for (const task of tasks) {
    if (task.severalCalls || !own.oneIn(3)) await step.start(task, { mayBlock: true });
    else step.start(task);
    await step.pause();
  }
}

/** A burst in which each rank starts all its sends, and then receives one message at a time. */
async function sendsFirst(step, groups) {
  const group = drawGroup(step, groups);
  const { sends, receives } = burst(step, group);
  for (const task of sends) step.start(task);
  for (const task of receives) await step.start(task, { mayBlock: true });
  await endBurst(step, group);
}

async function oneSided(step, groups) {
  for (const task of window(step, drawGroup(step, groups))) await step.start(task);
}

/** Splits or duplicates a communicator, and closes others if there are too many. */
async function regroup(step, groups) {
  const { common, world } = step;
  const { members, communicator: parent } = drawGroup(step, groups);
  const dup = common.oneIn(3);
  const choices = members.map((member) => ({
    member,
    color: dup ? 0 : common.pick([0, 0, 0, 0, 7, 7, null]),
    key: dup ? 0 : common.below(5) - 2,
  }));
  const sorted = choices.toSorted((a, b) => a.key - b.key);
  const children = [0, 7].map((color) => ({
    members: sorted.filter((choice) => choice.color === color).map(({ member }) => member),
    communicator: null,
  }));

  async function run(call) {
    const { color, key } = choices[parent.rank];
    const made = await (dup ? call(parent, 'dup', [], {}) : call(parent, 'split', [], { color, key }));
    const child = children.find((group) => group.members.includes(world.rank));
    if (!child) return assert.equal(made, null);
    assert.deepEqual([made.rank, made.size], [child.members.indexOf(world.rank), child.members.length]);
    child.communicator = made;
  }
  if (parent) await step.start({ run });

  groups.push(...children.filter((group) => group.members.length > 0));
  while (groups.length > MAX_GROUPS) {
    const [closed] = groups.splice(1 + common.below(groups.length - 1), 1);
    closed.communicator?.close();
  }
}

const STEPS = [
  [overlapping, 10],
  [ordered, 6],
  [sendsFirst, 1],
  [regroup, 2],
  [oneSided, 1],
].flatMap(([body, weight]) => Array(weight).fill(body));

/**
 * Runs the program. Every rank of `world` calls it with the same options. It rejects at the first wrong result, with the
 * seed, the step and the call.
 *
 * - `maxBytes` limits an array, and `maxBurst` the messages of a burst.
 * - `eagerLimit` is the one that `init` was given, if any. Sizes cluster around it.
 * - `blocking` lets ranks use the blocking forms, such as `recvSync`, wherever that cannot deadlock.
 * - `hangMs` is how long a step may take.
 * - `trace` is called with a line for each call, before the call is made.
 */
export async function runProgram(world, options) {
  const settings = { ...DEFAULTS, ...options };
  const groups = [{ members: range(world.size), communicator: world }];
  for (let index = 0; index < settings.steps; index++) {
    const step = new Step(world, index, settings);
    const body = step.common.pick(STEPS);
    await step.run(() => body(step, groups));
  }
  for (const { communicator } of groups.slice(1)) communicator?.close();
}
