import { close, type FileWork, open, read, runInBackground } from './file-work.js';
import {
  type FoundFile,
  faultOf,
  findLimitFiles,
  type Search,
  type SkippedFile,
} from './find-limit-files.js';

export const MAX_FILE_BYTES = 8 * 1024 * 1024;
export const TOO_LARGE = `larger than ${MAX_FILE_BYTES / 1024 / 1024} MiB, the most for a limit file`;
const PIECE_BYTES = 64 * 1024;

/** Gives `take` each piece of a file, in a buffer that is then used again. Returns the fault, if there is one. */
export function* readPieces(file: FoundFile, take: (piece: Buffer) => void): FileWork<string | undefined> {
  if ('fault' in file) return file.fault;
  if (file.stats.size > MAX_FILE_BYTES) return TOO_LARGE;
  const buffer = Buffer.allocUnsafe(PIECE_BYTES);
  let handle: number | undefined;
  try {
    handle = yield* open(file.path);
    // Bounded again, since a pipe has no size and a file may grow.
    for (let bytes = 0; bytes <= MAX_FILE_BYTES; ) {
      const bytesRead = yield* read(handle, buffer);
      if (bytesRead === 0) return undefined;
      take(buffer.subarray(0, bytesRead));
      bytes += bytesRead;
    }
    return TOO_LARGE;
  } catch (error) {
    return faultOf(error);
  } finally {
    if (handle !== undefined) yield* close(handle);
  }
}

function* readLimitFile(file: FoundFile): FileWork<FileContent> {
  const pieces: Buffer[] = [];
  const fault = yield* readPieces(file, (piece) => pieces.push(Buffer.from(piece)));
  const { path, spare = false } = file;
  return fault === undefined ? { path, spare, pieces } : { path, spare, fault };
}

export interface ReadOptions extends Search {
  /** A folder with no limit files is not an error. */
  readonly allowEmptyFolder?: boolean | undefined;
}

export type FileContent = Pick<FoundFile, 'path' | 'spare'> &
  ({ readonly pieces: readonly Uint8Array[] } | { readonly fault: string });

/** Reads a limit file, or a folder of them. */
export function* readingLimitFiles(
  root: string,
  options: ReadOptions,
): FileWork<(FileContent | SkippedFile)[]> {
  const { found, skipped } = yield* findLimitFiles(root, options);
  const files: FileContent[] = [];
  for (const file of found) files.push(yield* readLimitFile(file));
  if (files.length > 0 || options.allowEmptyFolder) return [...files, ...skipped];
  const kinds = options.everyFile ? '' : ' (*.yaml, *.yml or *.json)';
  return [{ path: root, fault: `the folder has no limit files${kinds}` }];
}

export function readLimitFiles(root: string, options: ReadOptions): Promise<(FileContent | SkippedFile)[]> {
  return runInBackground(readingLimitFiles(root, options));
}
