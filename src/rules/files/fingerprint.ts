import { createHash } from 'node:crypto';
import type { Clock } from '../../base/clock.js';
import { runInBackground } from './file-work.js';
import { type FoundFile, findLimitFiles, type Search } from './find-limit-files.js';
import { readPieces } from './limit-files.js';

/** The coarsest file times in use. Two writes this close together may leave the same times. */
const TIME_RESOLUTION_MS = 2000;

/** A piece at a time: whole copies of a large file, made at each look, would bring on full collections. */
async function digestOf(file: FoundFile): Promise<string | { fault: string }> {
  const hash = createHash('sha256');
  const fault = await runInBackground(readPieces(file, (piece) => hash.update(piece)));
  return fault === undefined ? hash.digest('hex') : { fault };
}

/** Makes a function whose result changes whenever a limit file is written, replaced, added or removed. */
export function fingerprinter(path: string, search: Search, clock: Clock): () => Promise<string> {
  let settledDigests = new Map<string, string>();
  return async () => {
    const nowMs = clock.wallMs();
    const digests = new Map<string, string>();
    const parts: string[] = [];
    for (const file of (await runInBackground(findLimitFiles(path, search))).found) {
      // A pipe can be read only once.
      if ('fault' in file || !file.stats.isFile()) {
        parts.push(file.path, 'fault' in file ? file.fault : '');
        continue;
      }
      const { dev, ino, size, mtimeMs, ctimeMs } = file.stats;
      const stamp = JSON.stringify([file.path, dev, ino, size, mtimeMs, ctimeMs]);
      const digest = settledDigests.get(stamp) ?? (await digestOf(file));
      if (typeof digest !== 'string') {
        parts.push(stamp, digest.fault);
        continue;
      }
      if (nowMs - ctimeMs > TIME_RESOLUTION_MS) digests.set(stamp, digest);
      parts.push(stamp, digest);
    }
    settledDigests = digests;
    return parts.join('\n');
  };
}
