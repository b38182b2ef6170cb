import { createHash } from 'node:crypto';
import { emptyCounter } from '../../counting/counter.js';
import { MAX_ID_LENGTH } from '../../model/store.js';
import type { CounterTable, Row } from './counter-table.js';

// A state file is the line "tokenwell-state 1", the rows, and a SHA-256 of all that. A row is its id
// after a byte of length, then seven little-endian doubles.
export const STATE_VERSION = 1;
const HEADER = /^tokenwell-state (\d+)\n/;
const ROW_NUMBERS = 7;
const DIGEST_BYTES = 32;
/** Few enough that encoding them does not hold up calls. */
const CHUNK_ROWS = 2048;

function writeRow(chunk: Buffer, start: number, { id, shape, expiryMs, worth, counter }: Row): number {
  let at = chunk.writeUInt8(id.length, start);
  at += chunk.write(id, at, 'latin1');
  for (const number of [
    shape,
    expiryMs,
    worth,
    counter.atMs,
    counter.used,
    counter.adjacent,
    counter.heldUntilMs,
  ]) {
    at = chunk.writeDoubleLE(number, at);
  }
  return at;
}

/** Yields the file piece by piece. The table may change in between; each row is whole. */
export function* encodeState(table: CounterTable, nowMs: number): Generator<Buffer> {
  const digest = createHash('sha256');
  const header = Buffer.from(`tokenwell-state ${STATE_VERSION}\n`);
  digest.update(header);
  yield header;
  const chunk = Buffer.alloc(CHUNK_ROWS * (1 + MAX_ID_LENGTH + ROW_NUMBERS * 8));
  for (let first = 0; first < table.rowsMade; first += CHUNK_ROWS) {
    let length = 0;
    for (let index = first; index < Math.min(table.rowsMade, first + CHUNK_ROWS); index++) {
      const row = table.rowAt(index, nowMs);
      if (row) length = writeRow(chunk, length, row);
    }
    digest.update(chunk.subarray(0, length));
    yield chunk.subarray(0, length);
  }
  yield digest.digest();
}

export function stateVersion(file: Buffer): number | undefined {
  const version = HEADER.exec(file.toString('latin1', 0, 32))?.[1];
  return version === undefined ? undefined : Number(version);
}

export function isIntact(file: Buffer): boolean {
  const body = file.subarray(0, -DIGEST_BYTES);
  return (
    stateVersion(file) !== undefined &&
    createHash('sha256').update(body).digest().equals(file.subarray(-DIGEST_BYTES))
  );
}

/** Adds the rows of an intact file that have not expired. */
export function restoreState(file: Buffer, table: CounterTable, nowMs: number): void {
  for (let at = file.indexOf('\n') + 1; at < file.length - DIGEST_BYTES; at += ROW_NUMBERS * 8) {
    const idStart = at + 1;
    at = idStart + file.readUInt8(at);
    const id = file.toString('latin1', idStart, at);
    const number = (index: number) => file.readDoubleLE(at + index * 8);
    if (number(1) <= nowMs) continue;
    // A key that was dropped and came back during the save is there twice.
    const known = table.find(id, number(0));
    // Standing shares are not saved: their proxies report again within seconds.
    const counter = {
      ...emptyCounter(),
      atMs: number(3),
      used: number(4),
      adjacent: number(5),
      heldUntilMs: number(6),
    };
    table.write(known < 0 ? table.insert(id, number(0), nowMs) : known, counter, number(1), number(2));
  }
}
