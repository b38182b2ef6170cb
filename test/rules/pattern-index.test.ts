import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { PatternIndex } from '../../src/rules/pattern-index.js';

function indexOf(patterns) {
  const index = new PatternIndex();
  for (const [order, pattern] of patterns.entries()) index.add(pattern, order, pattern);
  return index;
}

test('it finds the first pattern that a search in order would', () => {
  const word = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 4 });
  const pattern = fc
    .array(word('a', 'b', 'c'), { minLength: 2, maxLength: 4 })
    .map((parts) => parts.join('*'));
  const narrow = pattern.filter((text) => text.replaceAll('*', '').length > 2);
  const text = fc.array(word('a', 'b', 'c', '*'), { maxLength: 3 }).map((parts) => parts.join(''));
  fc.assert(
    fc.property(
      fc.array(narrow, { maxLength: 300, size: 'max' }),
      fc.array(pattern),
      fc.array(text, { minLength: 30 }),
      (first, last, texts) => {
        const patterns = [...first, ...last];
        const index = indexOf(patterns);
        for (const each of texts)
          expect(index.find(each)?.item).toBe(
            patterns.find((one) => new RegExp(`^${one.replaceAll('*', '.*')}$`).test(each)),
          );
      },
    ),
    { seed: 3, numRuns: 150 },
  );
});

test.each(['/v#/*', '*.#.example', '/api/*/item-#/', '*-#-*', '/api/*/orders/*/#/*.json'])(
  'among 5,000 patterns like %s, it tries only a few',
  (shape) => {
    const patterns = Array.from({ length: 5000 }, (_, number) => shape.replace('#', number));
    const index = indexOf(patterns);
    const ends = vi.spyOn(String.prototype, 'endsWith');
    const found = index.find(patterns[4999].replaceAll('*', 'x'));
    const tried = ends.mock.calls.length;
    ends.mockRestore();
    expect([found.item, tried > 0 && tried < 20]).toEqual([patterns[4999], true]);
  },
);
