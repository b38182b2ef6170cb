import { Command } from 'commander';
import { expect, test } from 'vitest';
import { SETTINGS } from '../../src/config/table.js';
import { addServeFlags, readSources } from '../../src/config/values.js';

const entries = Object.entries(SETTINGS).flatMap(([section, settings]) =>
  Object.entries(settings).map(([name, setting]) => ({ section, name, setting })),
);

test('each entry has a flag and a variable, and its help shows the default that it takes', () => {
  const { options } = addServeFlags(new Command());
  const { values } = readSources({}, {});
  expect(new Set(options.map(({ envVar }) => envVar)).size).toBe(entries.length);
  for (const { section, name, setting } of entries) {
    const { description } = options.find(({ flags }) => flags.split(' ')[0] === setting.flag.split(' ')[0]);
    expect(setting.help).not.toContain('default:');
    const shown = /\(default: (.*)\)$/.exec(description)?.[1];
    const taken = setting.defaultInWords ?? values[section][name];
    expect(shown, setting.flag).toBe(taken === undefined || taken === false ? undefined : String(taken));
  }
});
