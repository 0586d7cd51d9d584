import fc from 'fast-check';
import { expect, test } from 'vitest';
import { List } from '../../dist/base/list.js';

test('a backlog keeps its order, whoever leaves', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('push', 'shift', 'remove'), fc.nat(5)), { size: 'medium' });
  const property = fc.property(steps, (all) => {
    const items = Array.from({ length: 6 }, (_, id) => ({ id }));
    const backlog = new List();
    let model = [];
    for (const [step, id] of all) {
      if (step === 'shift') expect(backlog.shift()?.id).toBe(model.shift());
      else if (step === 'remove') {
        expect(backlog.remove(items[id])).toBe(model.includes(id));
        model = model.filter((other) => other !== id);
      } else if (!model.includes(id)) {
        backlog.push(items[id]);
        model.push(id);
      }
      expect([backlog.length, backlog.toArray().map((item) => item.id)]).toEqual([model.length, model]);
    }
  });
  fc.assert(property, { seed: 1 });
});
