import type { Stats } from 'node:fs';
import { type FileHandle, open, readdir, realpath, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../../base/errors.js';

export const MAX_FILE_BYTES = 8 * 1024 * 1024;
export const TOO_LARGE = `larger than ${MAX_FILE_BYTES / 1024 / 1024} MiB, the most for a limit file`;
const PIECE_BYTES = 64 * 1024;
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

/** Gives `take` each piece of a file, in a buffer that is then used again. Resolves to the fault, if there is one. */
export async function readPieces(
  file: FoundFile,
  take: (piece: Buffer) => void,
): Promise<string | undefined> {
  if ('fault' in file) return file.fault;
  if (file.stats.size > MAX_FILE_BYTES) return TOO_LARGE;
  const buffer = Buffer.allocUnsafe(PIECE_BYTES);
  let handle: FileHandle | undefined;
  try {
    handle = await open(file.path);
    // Bounded again, since a pipe has no size and a file may grow.
    for (let bytes = 0; bytes <= MAX_FILE_BYTES; ) {
      const { bytesRead } = await handle.read(buffer, 0, PIECE_BYTES, null);
      if (bytesRead === 0) return undefined;
      take(buffer.subarray(0, bytesRead));
      bytes += bytesRead;
    }
    return TOO_LARGE;
  } catch (error) {
    return faultOf(error);
  } finally {
    await handle?.close();
  }
}

async function readLimitFile(file: FoundFile): Promise<FileContent> {
  const pieces: Buffer[] = [];
  const fault = await readPieces(file, (piece) => pieces.push(Buffer.from(piece)));
  return fault === undefined ? { path: file.path, pieces } : { path: file.path, fault };
}

export interface ReadOptions {
  /** A folder with no limit files is not an error. */
  readonly allowEmptyFolder?: boolean | undefined;
  /** Reads subfolders too, and files of any extension. */
  readonly everyFile?: boolean | undefined;
}

export type FileContent = { readonly path: string } & (
  | { readonly pieces: readonly Uint8Array[] }
  | { readonly fault: string }
);

/** Reads a limit file, or a folder of them. */
export async function readLimitFiles(
  root: string,
  { everyFile, allowEmptyFolder }: ReadOptions,
): Promise<FileContent[]> {
  const files: FileContent[] = [];
  for (const file of await findLimitFiles(root, everyFile)) files.push(await readLimitFile(file));
  if (files.length > 0 || allowEmptyFolder) return files;
  const kinds = everyFile ? '' : ' (*.yaml, *.yml or *.json)';
  return [{ path: root, fault: `the folder has no limit files${kinds}` }];
}
