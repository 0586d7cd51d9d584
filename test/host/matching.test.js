import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ANY } from '../../dist/mpi/core/envelope.js';
import { Context } from '../../dist/mpi/core/matching.js';
import { Kind, Request, State } from '../../dist/mpi/core/request.js';

const peers = [0, 1, 2 ** 20 - 1];
const tags = [0, 1, 2 ** 31 - 1];
const step = fc.oneof(
  fc.record({ kind: fc.constant('message'), peer: fc.constantFrom(...peers), tag: fc.constantFrom(...tags) }),
  fc.record({ kind: fc.constant('receive'), peer: fc.constantFrom(ANY, ...peers), tag: fc.constantFrom(ANY, ...tags) }),
  fc.record({ kind: fc.constant('withdraw'), index: fc.nat(5) }),
);

const fits = (receive, message) =>
  [ANY, message.peer].includes(receive.peer) && [ANY, message.tag].includes(receive.tag);

function takeFirst(list, predicate) {
  const index = list.findIndex(predicate);
  return index < 0 ? undefined : list.splice(index, 1)[0];
}

function agreesWithPlainLists(steps) {
  const { posted, unexpected } = new Context(0);
  const [receives, messages] = [[], []];
  const remove = (queue, request) => {
    expect(request.state).toBe(State.Matching);
    queue.remove(request);
    expect(request.state).toBe(State.New);
  };
  for (const item of steps) {
    if (item.kind === 'message') {
      const receive = takeFirst(receives, (each) => fits(each, item));
      expect(posted.find(item.peer, item.tag)).toBe(receive);
      if (receive !== undefined) remove(posted, receive);
      else {
        messages.push(Request.create(Kind.Unexpected, item.peer, 0, item.tag));
        unexpected.push(messages.at(-1));
      }
    } else if (item.kind === 'receive') {
      const message = takeFirst(messages, (each) => fits(item, each));
      expect(unexpected.find(item.peer, item.tag)).toBe(message);
      if (message !== undefined) remove(unexpected, message);
      else {
        receives.push(Request.create(Kind.Receive, item.peer, 0, item.tag));
        posted.push(receives.at(-1));
      }
    } else for (const receive of receives.splice(item.index, 1)) remove(posted, receive);
  }
  expect(posted.toArray().map((each) => receives.indexOf(each))).toEqual([...receives.keys()]);
  expect(unexpected.toArray().map((each) => messages.indexOf(each))).toEqual([...messages.keys()]);
}

// A queue is hashed only once a search passes its first few entries, so some runs begin with entries that fit little.
test.each([
  ['empty queues', []],
  ['many posted receives', Array(10).fill({ kind: 'receive', peer: 7, tag: 7 })],
  ['many unexpected messages', Array(10).fill({ kind: 'message', peer: 7, tag: 7 })],
])('matching agrees with two plain lists that are searched in order, starting from %s', (_, first) => {
  const steps = fc.array(step, { maxLength: 80, size: 'max' }).map((rest) => [...first, ...rest]);
  fc.assert(fc.property(steps, agreesWithPlainLists), { seed: 4, numRuns: 300 });
});
