import { dropExpired, emptyRoster, type Member, type Roster, rosterExpiryMs } from '../../counting/roster.js';

const MAX_ROSTERS = 50_000;

/** The rosters of one kind, bounded. When it is full the one that was used longest ago goes. */
export class RosterMap<M extends Member> {
  evictions = 0;
  readonly #rosters = new Map<string, Roster<M>>();
  /** Kept between calls: a new iterator would step over every deleted entry again. */
  #oldest = this.#rosters.keys();
  #swept = this.#rosters.entries();

  /** The roster, without its expired members. It is changed in place. */
  open(name: string, nowMs: number): Roster<M> {
    const roster = this.#rosters.get(name) ?? emptyRoster();
    dropExpired(roster, nowMs);
    this.#rosters.delete(name);
    if (this.#rosters.size >= MAX_ROSTERS) {
      this.#rosters.delete(this.#oldest.next().value ?? '');
      this.evictions++;
    }
    this.#rosters.set(name, roster);
    return roster;
  }

  /** Forgets a roster that an operation left with nothing to remember, so that it pushes out no other. */
  close(name: string, nowMs: number): void {
    const roster = this.#rosters.get(name);
    if (roster && rosterExpiryMs(roster) <= nowMs) this.#rosters.delete(name);
  }

  delete(name: string): void {
    this.#rosters.delete(name);
  }

  sweep(count: number, nowMs: number): void {
    // An iterator that stands still keeps every table that the map has outgrown.
    this.#oldest = this.#rosters.keys();
    for (let left = count; left > 0; left--) {
      const { value } = this.#swept.next();
      if (!value) {
        this.#swept = this.#rosters.entries();
        return;
      }
      if (rosterExpiryMs(value[1]) <= nowMs) this.#rosters.delete(value[0]);
    }
  }
}
