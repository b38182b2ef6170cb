import { subtle } from 'node:crypto';
import type { Clock } from '../core/clock.js';
import { findLimitFiles, readLimitFile } from './limit-files.js';

/** The coarsest file times in use. Two writes this close together may leave the same times. */
const TIME_RESOLUTION_MS = 2000;

/** On the thread pool: a large file would hold up calls. */
async function digestOf(content: Buffer): Promise<string> {
  return Buffer.from(await subtle.digest('SHA-256', new Uint8Array(content))).toString('hex');
}

/** Makes a function whose result changes whenever a limit file is written, replaced, added or removed. */
export function fingerprinter(path: string, everyFile: boolean, clock: Clock): () => Promise<string> {
  let settledDigests = new Map<string, string>();
  return async () => {
    const nowMs = clock.wallMs();
    const digests = new Map<string, string>();
    const parts: string[] = [];
    for (const file of await findLimitFiles(path, everyFile)) {
      // A pipe can be read only once.
      if ('fault' in file || !file.stats.isFile()) {
        parts.push(file.path, 'fault' in file ? file.fault : '');
        continue;
      }
      const { dev, ino, size, mtimeMs, ctimeMs } = file.stats;
      const stamp = JSON.stringify([file.path, dev, ino, size, mtimeMs, ctimeMs]);
      const content = settledDigests.get(stamp) ?? (await readLimitFile(file));
      if (typeof content !== 'string' && 'fault' in content) {
        parts.push(stamp, content.fault);
        continue;
      }
      const digest = typeof content === 'string' ? content : await digestOf(content);
      if (nowMs - ctimeMs > TIME_RESOLUTION_MS) digests.set(stamp, digest);
      parts.push(stamp, digest);
    }
    settledDigests = digests;
    return parts.join('\n');
  };
}
