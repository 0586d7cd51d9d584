import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ANY, Matcher } from '../../dist/mpi/matcher.js';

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

test('the matcher agrees with two plain lists that are searched in order', () => {
  const agrees = (steps) => {
    const matcher = new Matcher();
    const [receives, messages] = [[], []];
    for (const item of steps.map((each) => ({ ...each }))) {
      if (item.kind === 'message') {
        const receive = takeFirst(receives, (each) => fits(each, item));
        expect(matcher.takeReceive(item.peer, item.tag)).toBe(receive);
        if (receive === undefined) matcher.keep(messages[messages.push(item) - 1]);
      } else if (item.kind === 'receive') {
        const message = takeFirst(messages, (each) => fits(item, each));
        expect(matcher.findMessage(item.peer, item.tag)).toBe(message);
        if (message === undefined) matcher.post(receives[receives.push(item) - 1]);
        else matcher.remove(message);
      } else {
        for (const receive of receives.splice(item.index, 1)) {
          expect([matcher.withdraw(receive), matcher.withdraw(receive)]).toEqual([true, false]);
        }
      }
    }
    expect(matcher.receives().map((each) => receives.indexOf(each))).toEqual([...receives.keys()]);
    expect(matcher.messages(ANY, ANY).map((each) => messages.indexOf(each))).toEqual([...messages.keys()]);
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 80, size: 'max' }), agrees), { seed: 4, numRuns: 300 });
});
