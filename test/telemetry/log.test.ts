import fc from 'fast-check';
import { expect, it } from 'vitest';
import { createLogger } from '../../src/telemetry/log.js';

function logged(format, write, level = 'info') {
  let output = '';
  write(createLogger({ level, format }, { write: (text) => (output += text) }));
  return output;
}

it('text gives the time, the level, the message and its fields', () => {
  expect(logged('text', (log) => log.info({ rules: 3, file: 'a b' }, 'loaded'))).toMatch(
    /^\d{4}-\S+Z INFO {2}loaded rules=3 file="a b"\n$/,
  );
});

it("text gives an error's stack under its message", () => {
  expect(logged('text', (log) => log.error({ err: new Error('cause') }, 'failed'))).toMatch(
    /ERROR failed\n {4}\| Error: cause\n {4}\| +at /,
  );
});

it('no text can start a line of its own, or reach the terminal', () => {
  const hostile = fc.string({
    unit: fc.constantFrom('\n', '\r', '\u001b[2K', '\u2028', '\u0085', '\u202e', '"', 'x'),
  });
  fc.assert(
    fc.property(hostile, (text) => {
      const output = logged('text', (log) => log.warn({ [text]: text, err: new Error(text) }, text));
      const [, ...others] = output.slice(0, -1).split('\n');
      expect(others.filter((line) => !line.startsWith('    | '))).toEqual([]);
      expect(output).toMatch(/^[\n -~]*$/);
    }),
    { seed: 1 },
  );
});

it("JSON has the reference's field names, and leaves out what is below the level", () => {
  const write = (log) => {
    log.info('hidden');
    log.warn({ rules: 3 }, 'two\nlines');
  };
  expect(JSON.parse(logged('json', write, 'warn'))).toEqual({
    level: 'warn',
    '@timestamp': expect.stringMatching(/Z$/),
    '@message': 'two\nlines',
    rules: 3,
  });
});
