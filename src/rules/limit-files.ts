import { createReadStream, type Stats } from 'node:fs';
import { readdir, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../core/errors.js';

export const MAX_FILE_BYTES = 8 * 1024 * 1024;
export const TOO_LARGE = `larger than ${MAX_FILE_BYTES / 1024 / 1024} MiB, the most for a limit file`;
const MAX_FILES = 10_000;
const LIMIT_FILE = /\.(ya?ml|json)$/i;
/** Hidden entries include Kubernetes' `..data`, through which the visible ones already lead. */
const HIDDEN_OR_BACKUP = /^\.|^#.*#$|~$|\.(bak|orig|sw[a-p]|tmp)$/i;

/** A file that should hold limits, or what stands in the way of reading it. */
export type FoundFile = { readonly path: string } & ({ readonly stats: Stats } | { readonly fault: string });

function faultOf(error: unknown): string {
  const { code } = error as NodeJS.ErrnoException;
  if (code === 'ENOENT') return 'no such file or folder';
  return code === 'EACCES' ? 'permission denied' : messageOf(error);
}

/** The file at `root`, or the limit files in the folder at `root`, by name. Follows symlinks. */
export async function findLimitFiles(root: string, everyFile = false): Promise<FoundFile[]> {
  const found: FoundFile[] = [];
  const folders = new Set<string>();
  const visit = async (path: string): Promise<void> => {
    try {
      const stats = await stat(path);
      if (!stats.isDirectory()) {
        // A pipe is read only when it is named: in a folder, it would block for ever.
        if (stats.isFile() || path === root) found.push({ path, stats });
        return;
      }
      if (path !== root && !everyFile) return;
      const real = await realpath(path);
      if (folders.has(real)) return;
      folders.add(real);
      for (const name of (await readdir(path)).sort()) {
        if (HIDDEN_OR_BACKUP.test(name) || !(everyFile || LIMIT_FILE.test(name))) continue;
        if (found.length <= MAX_FILES) await visit(join(path, name));
      }
    } catch (error) {
      found.push({ path, fault: faultOf(error) });
    }
  };
  await visit(root);
  return found.length > MAX_FILES ? [{ path: root, fault: `holds more than ${MAX_FILES} files` }] : found;
}

export async function readLimitFile(file: FoundFile): Promise<Buffer | { fault: string }> {
  if ('fault' in file) return file;
  if (file.stats.size > MAX_FILE_BYTES) return { fault: TOO_LARGE };
  try {
    // Bounded again, since a pipe has no size and a file may grow.
    const bytes = Buffer.concat(await createReadStream(file.path, { end: MAX_FILE_BYTES }).toArray());
    return bytes.length > MAX_FILE_BYTES ? { fault: TOO_LARGE } : bytes;
  } catch (error) {
    return { fault: faultOf(error) };
  }
}
