import fc from 'fast-check';
import { expect, test } from 'vitest';
import { OrderedList } from '../../src/waiting/ordered-list.js';

test('whatever joins and leaves, the list is in order of priority and then arrival', () => {
  const step = fc.oneof(
    fc.record({ priority: fc.integer({ min: -2, max: 2 }), arrival: fc.nat(5) }),
    fc.nat(20),
  );
  const holds = (steps) => {
    const list = new OrderedList();
    const expected = [];
    steps.forEach((item, id) => {
      if (typeof item !== 'number') {
        list.insert(expected[expected.push({ ...item, id }) - 1]);
        expected.sort((a, b) => b.priority - a.priority || a.arrival - b.arrival);
      } else if (expected.length > 0) list.unlink(expected.splice(item % expected.length, 1)[0]);
    });
    const ids = [];
    for (let item = list.head; item; item = item.next) ids.push(item.id);
    expect(ids).toEqual(expected.map(({ id }) => id));
    expect(list.mostUrgent).toBe(expected.filter(({ priority }) => priority === expected[0].priority).length);
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 60, size: 'max' }), holds), { seed: 3 });
});
