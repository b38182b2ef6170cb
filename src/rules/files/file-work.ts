import * as fs from 'node:fs';
import { promisify } from 'node:util';

/** One call to the file system, in both of its forms. */
interface FileCall<Result = unknown> {
  blocking(): Result;
  inBackground(): Promise<Result>;
}

/** Work on files, written once. A server must not block on it, and an embedded limiter must fail at once. */
export type FileWork<Result = void> = Generator<FileCall, Result, unknown>;

function* call<Result>(blocking: () => Result, inBackground: () => Promise<Result>): FileWork<Result> {
  return (yield { blocking, inBackground }) as Result;
}

export const stat = (path: string) =>
  call(
    () => fs.statSync(path),
    () => fs.promises.stat(path),
  );
export const readdir = (path: string) =>
  call(
    () => fs.readdirSync(path),
    () => fs.promises.readdir(path),
  );
export const realpath = (path: string) =>
  call(
    () => fs.realpathSync(path),
    () => fs.promises.realpath(path),
  );
export const open = (path: string) =>
  call(
    () => fs.openSync(path, 'r'),
    () => promisify(fs.open)(path, 'r'),
  );
export const close = (file: number) =>
  call(
    () => fs.closeSync(file),
    () => promisify(fs.close)(file),
  );

/** Fills as much of the buffer as it can with what comes next, and gives the number of bytes. */
export const read = (file: number, buffer: Buffer) =>
  call(
    () => fs.readSync(file, buffer, 0, buffer.length, null),
    async () => (await promisify(fs.read)(file, buffer, 0, buffer.length, null)).bytesRead,
  );

/** What the work gives, or what `recover` makes of its failure. */
export function* orElse<Result, Other>(
  work: FileWork<Result>,
  recover: (error: NodeJS.ErrnoException) => Other,
): FileWork<Result | Other> {
  try {
    return yield* work;
  } catch (error) {
    return recover(error as NodeJS.ErrnoException);
  }
}

export function runBlocking<Result>(work: FileWork<Result>): Result {
  let step = work.next();
  while (!step.done) {
    let resume: () => typeof step;
    try {
      const result = step.value.blocking();
      resume = () => work.next(result);
    } catch (error) {
      resume = () => work.throw(error);
    }
    step = resume();
  }
  return step.value;
}

export async function runInBackground<Result>(work: FileWork<Result>): Promise<Result> {
  let step = work.next();
  while (!step.done) {
    step = await step.value.inBackground().then(
      (result) => work.next(result),
      (error) => work.throw(error),
    );
  }
  return step.value;
}
