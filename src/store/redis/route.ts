import type { Key } from '../../model/store.js';
import type { Placement } from './key-layout.js';
import type { Link } from './link.js';

export interface Route extends Placement {
  readonly key: Key;
  readonly link: Link;
  /** Replaces Redis's clock when set. */
  readonly nowMs: number | undefined;
}

/** Whether one script is sure to reach both. */
export function sameShard(a: Route, b: Route): boolean {
  return a.link === b.link && a.hashSlot === b.hashSlot && a.anchor === b.anchor;
}

/** An alias is named for its window, and no window starts within a second. */
export function sameSecond(aMs = 0, bMs = 0): boolean {
  return Math.floor(aMs / 1000) === Math.floor(bMs / 1000);
}
