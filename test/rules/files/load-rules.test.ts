import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadRules } from '../../../src/rules/files/load-rules.js';
import { limitFile, scratchFolder } from '../scratch-folder.js';

const domainsIn = async (path, options) => (await loadRules(path, options)).ruleSet.domains;

test("a folder gives its limit files by name, and the reference's ways add the rest", async () => {
  const names = ['b.yml', 'a.yaml', 'c.conf', 'sub/d.yaml', '.e.yaml', 'f.yaml~', '..2030_01/g.yaml'];
  const folder = scratchFolder(Object.fromEntries(names.map((name) => [name, limitFile(name)])));
  symlinkSync(folder, join(folder, 'sub/loop'));
  expect(await domainsIn(folder)).toEqual(['a.yaml', 'b.yml']);
  expect(await domainsIn(folder, { everyFile: true })).toEqual([
    'a.yaml',
    'b.yml',
    'c.conf',
    'sub/d.yaml',
    'f.yaml~',
  ]);
  expect(await domainsIn(folder, { everyFile: true, hiddenFiles: true })).toContain('.e.yaml');
});

test('a backup or a hidden file that is unsound, or repeats a domain, is skipped with a warning', async () => {
  const folder = scratchFolder({
    'b.yaml': limitFile('d', 2),
    'a.yaml.bak': limitFile('d', 1),
    '.b.yaml.swp': Buffer.from([0xb0, 0, 1]),
    '.gitkeep': '',
    '.git/config': '[core]',
    '.old/c.yaml': limitFile('c', 'many'),
  });
  const { files, ruleSet, warnings } = await loadRules(folder, { everyFile: true, hiddenFiles: true });
  expect(files).toEqual([join(folder, 'b.yaml')]);
  expect(ruleSet.rules.map(({ limits }) => limits[0].requests)).toEqual([2]);
  expect(warnings.map(({ file }) => file.slice(folder.length + 1)).sort()).toEqual([
    '.b.yaml.swp',
    '.gitkeep',
    '.old/c.yaml',
    'a.yaml.bak',
  ]);
});

test('namesakes stand in for a missing folder, unless they are only backups', async () => {
  const search = { everyFile: true, allowEmptyFolder: true, namesakes: true };
  const beside = (files) => domainsIn(join(scratchFolder(files), 'config'), search);
  expect(await beside({ 'config.d/a': limitFile('a'), 'configs/b': limitFile('b') })).toEqual(['a']);
  await expect(beside({ 'config.yaml.swp': 'junk' })).rejects.toThrow('no such file or folder');
});

test('a domain in two files is an error unless domains are merged', async () => {
  const folder = scratchFolder({
    'a.yaml': limitFile('d'),
    'b.yaml': limitFile('d').replace('key: k', 'key: j'),
  });
  await expect(loadRules(folder)).rejects.toThrow(
    /b\.yaml:1:9: domain "d" is already defined at .*a\.yaml:1:9/,
  );
  const { ruleSet } = await loadRules(folder, { mergeDomains: true });
  expect(ruleSet.rules.map((rule) => rule.path)).toEqual(['d.k', 'd.j']);
});

test('an empty file is an error, and so is an empty folder unless allowed', async () => {
  const lenient = { allowEmptyFolder: true };
  await expect(loadRules(scratchFolder())).rejects.toThrow('no limit files');
  expect(await domainsIn(scratchFolder(), lenient)).toEqual([]);
  await expect(loadRules(scratchFolder({ 'a.yaml': '' }), lenient)).rejects.toThrow('is empty');
});

test('every file that cannot be read is named', async () => {
  const folder = scratchFolder({
    'a.yaml': Buffer.from('domain: caf\xe9', 'latin1'),
    'b.yaml': Buffer.alloc(8 * 1024 * 1024 + 1),
  });
  symlinkSync('gone', join(folder, 'c.yaml'));
  await expect(loadRules(folder)).rejects.toThrow(
    /a\.yaml:1:12: .*not UTF-8.*\n.*b\.yaml: larger than.*\n.*c\.yaml: no such file/,
  );
});
