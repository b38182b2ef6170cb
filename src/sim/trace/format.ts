import type { TraceRequest } from '../replay.js';
import type { TimeUnit } from './times.js';

export interface FormatOptions {
  /** The columns of time, key and cost, each by its name in the header or its number from 1. */
  readonly columns?: readonly string[] | undefined;
  readonly timeUnit?: TimeUnit | undefined;
  /** Whether a request without a caller counts, as it does under one limit for all. */
  readonly keyOptional?: boolean | undefined;
}

export interface Unreadable {
  readonly reason: string;
  /** It ends inside quotes, so the next line may complete it. */
  readonly unfinished?: boolean;
}

/** Undefined for a line that is meant to hold no request, such as a header. */
export type Read = TraceRequest | Unreadable | undefined;

/** One way to write requests as lines. */
export interface Format {
  /** For people, with whatever was inferred. */
  readonly description: string;
  read(line: string): Read;
}

/** The key of a request whose caller is not known. */
export const NO_KEY = '-';

const MAX_SHOWN_LENGTH = 200;

/** Text from a trace, made safe and short enough for a terminal. */
export function printable(text: string): string {
  const shown = text.length > MAX_SHOWN_LENGTH ? `${text.slice(0, MAX_SHOWN_LENGTH)}…` : text;
  return shown.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (character) =>
    character === '\t' ? '\\t' : `\\u{${character.codePointAt(0)?.toString(16)}}`,
  );
}
