import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { BuiltRules } from '../rules/build-rule-set.js';
import { runBlocking } from '../rules/files/file-work.js';
import { readingLimitFiles, readLimitFiles } from '../rules/files/limit-files.js';
import { parseLimitFiles } from '../rules/files/load-rules.js';
import { watchRules } from '../rules/files/watch-rules.js';
import { choreClock } from './memory-clock.js';

type Files = Awaited<ReturnType<typeof readLimitFiles>>;

export interface ReloadListener {
  onLoad(rules: BuiltRules): void;
  onError(error: unknown): void;
}

/** A limit file or a folder of them. They are parsed in this process, since a bundle has no other program to run. */
export class LimitsFile {
  /** As they were at first. */
  readonly rules: BuiltRules;
  /** Absolute, because the process may change its folder. */
  readonly #path: string;
  #content: unknown;

  /** Throws a `RulesError`. */
  constructor(path: string) {
    const files = runBlocking(readingLimitFiles(path, {}));
    this.rules = parseLimitFiles(files, {});
    this.#path = resolve(path);
    this.#content = contentOf(files);
  }

  /** Returns the function that stops watching. */
  watch({ onLoad, onError }: ReloadListener): () => void {
    // A pipe can be read only once.
    const stats = statSync(this.#path, { throwIfNoEntry: false });
    if (stats && !stats.isFile() && !stats.isDirectory()) return () => {};
    let stopped = false;
    // The watcher starts by loading, which finds a change made since the constructor's own read.
    const watching = watchRules(this.#path, {
      clock: choreClock,
      load: () => readLimitFiles(this.#path, {}),
      onLoad: (files) => {
        if (stopped || isDeepStrictEqual(contentOf(files), this.#content)) return;
        this.#content = contentOf(files);
        try {
          onLoad(parseLimitFiles(files, {}));
        } catch (error) {
          onError(error);
        }
      },
      onError,
    }).catch(onError);
    return () => {
      stopped = true;
      void watching.then((watcher) => watcher?.close());
    };
  }
}

function contentOf(files: Files): unknown {
  return files.map((file) => ({ ...file, path: resolve(file.path) }));
}
