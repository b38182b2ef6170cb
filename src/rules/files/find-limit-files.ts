import type { Stats } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { type FileWork, orElse, readdir, realpath, stat } from './file-work.js';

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

function* namesakesOf(folder: string): FileWork<string[]> {
  const names = yield* orElse(readdir(dirname(folder)), () => []);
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

  *visit(path: string, { spare = false, named = false }): FileWork {
    try {
      const stats = yield* stat(path);
      if (stats.isDirectory()) {
        if (named || this.#search.everyFile) yield* this.#enter(path, spare);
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

  *visitEach(folder: string, names: readonly string[], inSpare: boolean): FileWork {
    const { everyFile, hiddenFiles } = this.#search;
    for (const name of names) {
      if (PLUMBING.test(name) || this.found.length > MAX_FILES) continue;
      const path = join(folder, name);
      const [hidden, backup] = [name.startsWith('.'), BACKUP.test(name)];
      if (hidden && !hiddenFiles) this.#skip(path, 'it is hidden');
      else if (everyFile || LIMIT_FILE.test(name))
        yield* this.visit(path, { spare: inSpare || hidden || backup });
      else if ((yield* orElse(stat(path), () => undefined))?.isDirectory())
        this.#skip(path, 'it is a subfolder');
      else this.#skip(path, 'its name does not end in .yaml, .yml or .json');
    }
  }

  *#enter(folder: string, spare: boolean): FileWork {
    const real = yield* realpath(folder);
    if (this.#folders.has(real)) return;
    this.#folders.add(real);
    yield* this.visitEach(folder, (yield* readdir(folder)).sort(), spare);
  }

  #skip(path: string, skipped: string): void {
    if (this.skipped.length < MAX_FILES) this.skipped.push({ path, skipped });
  }
}

/** The file at `root`, or the limit files in the folder at `root`, by name. Follows symlinks. */
export function* findLimitFiles(
  root: string,
  search: Search,
): FileWork<{ found: FoundFile[]; skipped: SkippedFile[] }> {
  const walk = new Walk(search);
  if (search.namesakes) yield* walk.visitEach(dirname(root), yield* namesakesOf(root), false);
  // Backups alone do not make up for a missing folder: they may all be skipped, and leave no limits.
  const mayBeMissing = walk.found.some(({ spare }) => !spare);
  const missing = (yield* orElse(stat(root), ({ code }) => code)) === 'ENOENT';
  if (!(missing && mayBeMissing)) yield* walk.visit(root, { named: true });
  if (walk.found.length <= MAX_FILES) return walk;
  return { found: [{ path: root, fault: `holds more than ${MAX_FILES} files` }], skipped: [] };
}
