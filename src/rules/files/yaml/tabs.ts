import type { YAMLError } from 'yaml';

/** Each error is compared with each of these lines, and a reader needs no more to see the pattern. */
const MAX_TABBED_LINES = 1000;

/** A line with a tab in its indentation. Offsets are into the text. */
export interface TabbedLine {
  readonly tabAt: number;
  /** From the line before it to the line after, leaving blank lines and comments aside. */
  readonly from: number;
  readonly to: number;
}

export function tabbedLines(text: string): TabbedLine[] {
  // In JSON a tab is as good as a space.
  if (!text.includes('\t') || /^\s*[[{]/.test(text)) return [];
  const lines = [...text.matchAll(/^([ \t]*)[^ \t\n#]/gm)];
  const tabbed = lines.flatMap(({ 1: indent = '', index }, place) => {
    if (!indent.includes('\t')) return [];
    const [from, to] = [lines[place - 1]?.index ?? 0, lines[place + 2]?.index ?? text.length];
    return [{ tabAt: index + indent.indexOf('\t'), from, to }];
  });
  return tabbed.slice(0, MAX_TABBED_LINES);
}

/** The offsets of the tabs that have an error near them. Others may be harmless, as within brackets. */
export function tabsToBlame(lines: readonly TabbedLine[], errors: readonly YAMLError[]): number[] {
  if (errors.length === 0) return [];
  const near = lines.filter(({ from, to }) =>
    errors.some(({ pos: [start, end] }) => start < to && end >= from),
  );
  return near.map(({ tabAt }) => tabAt);
}
