import type { Stats } from 'node:fs';
import { readdir, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { messageOf } from '../../base/errors.js';

const MAX_FILES = 10_000;
const LIMIT_FILE = /\.(ya?ml|json)$/i;
const BACKUP = /^#.*#$|~$|\.(bak|orig|sw[a-p]|tmp)$/i;
/** Not worth a word: Kubernetes' `..data`, through which the visible entries already lead, and Git's store. */
const PLUMBING = /^\.\.|^\.git$/;

/** How to look in a folder. The options give envoyproxy/ratelimit's ways. */
export interface Search {
  /** Subfolders too, files of any extension, and backups as spare files. */
  readonly everyFile?: boolean | undefined;
  /** Hidden files and folders too, as spare files. */
  readonly hiddenFiles?: boolean | undefined;
  /** For the folder `config`, also whatever beside it is named `config.*`. The folder may then be missing. */
  readonly namesakes?: boolean | undefined;
}

/** A file that should hold limits, or what stands in the way of reading it. */
export type FoundFile = {
  readonly path: string;
  /** A backup or a hidden file. It counts only if it is a sound limit file whose domains no other has. */
  readonly spare?: boolean;
} & ({ readonly stats: Stats } | { readonly fault: string });

export interface SkippedFile {
  readonly path: string;
  readonly skipped: string;
}

export function faultOf(error: unknown): string {
  const { code } = error as NodeJS.ErrnoException;
  if (code === 'ENOENT') return 'no such file or folder';
  return code === 'EACCES' ? 'permission denied' : messageOf(error);
}

async function namesakesOf(folder: string): Promise<string[]> {
  const names = await readdir(dirname(folder)).catch(() => []);
  return names.filter((name) => name.startsWith(`${basename(folder)}.`)).sort();
}

class Walk {
  readonly found: FoundFile[] = [];
  readonly skipped: SkippedFile[] = [];
  readonly #search: Search;
  readonly #folders = new Set<string>();

  constructor(search: Search) {
    this.#search = search;
  }

  async visit(path: string, { spare = false, named = false }): Promise<void> {
    try {
      const stats = await stat(path);
      if (stats.isDirectory()) {
        if (named || this.#search.everyFile) await this.#enter(path, spare);
        else this.#skip(path, 'it is a subfolder');
      } else if (stats.isFile() || named) {
        this.found.push({ path, spare, stats });
      } else {
        // A pipe is read only when it is named: in a folder, it would block for ever.
        this.#skip(path, 'it is not a plain file');
      }
    } catch (error) {
      this.found.push({ path, spare, fault: faultOf(error) });
    }
  }

  async visitEach(folder: string, names: readonly string[], inSpare: boolean): Promise<void> {
    const { everyFile, hiddenFiles } = this.#search;
    for (const name of names) {
      if (PLUMBING.test(name) || this.found.length > MAX_FILES) continue;
      const path = join(folder, name);
      const [hidden, backup] = [name.startsWith('.'), BACKUP.test(name)];
      if (hidden && !hiddenFiles) this.#skip(path, 'it is hidden');
      else if (everyFile || LIMIT_FILE.test(name))
        await this.visit(path, { spare: inSpare || hidden || backup });
      else if ((await stat(path).catch(() => undefined))?.isDirectory())
        this.#skip(path, 'it is a subfolder');
      else this.#skip(path, 'its name does not end in .yaml, .yml or .json');
    }
  }

  async #enter(folder: string, spare: boolean): Promise<void> {
    const real = await realpath(folder);
    if (this.#folders.has(real)) return;
    this.#folders.add(real);
    await this.visitEach(folder, (await readdir(folder)).sort(), spare);
  }

  #skip(path: string, skipped: string): void {
    if (this.skipped.length < MAX_FILES) this.skipped.push({ path, skipped });
  }
}

/** The file at `root`, or the limit files in the folder at `root`, by name. Follows symlinks. */
export async function findLimitFiles(
  root: string,
  search: Search,
): Promise<{ found: FoundFile[]; skipped: SkippedFile[] }> {
  const walk = new Walk(search);
  if (search.namesakes) await walk.visitEach(dirname(root), await namesakesOf(root), false);
  // Backups alone do not make up for a missing folder: they may all be skipped, and leave no limits.
  const mayBeMissing = walk.found.some(({ spare }) => !spare);
  const missing = await stat(root).then(
    () => false,
    ({ code }) => code === 'ENOENT',
  );
  if (!(missing && mayBeMissing)) await walk.visit(root, { named: true });
  if (walk.found.length <= MAX_FILES) return walk;
  return { found: [{ path: root, fault: `holds more than ${MAX_FILES} files` }], skipped: [] };
}
