/** An item's place: a higher priority goes first, and then an earlier arrival. */
export interface Placed<Item> {
  readonly priority: number;
  readonly arrival: number;
  previous: Item | undefined;
  next: Item | undefined;
}

interface Level<Item> {
  readonly priority: number;
  last: Item;
  size: number;
}

/** A linked list in order of priority and arrival. An item can leave from any place. */
export class OrderedList<Item extends Placed<Item>> {
  head: Item | undefined;
  size = 0;
  /** Lowest priority first, so that the level that empties soonest is the cheapest to take out. */
  readonly #levels: Level<Item>[] = [];

  /** How many have the head's priority. */
  get mostUrgent(): number {
    return this.#levels.at(-1)?.size ?? 0;
  }

  /** Whether a newcomer of this priority would go behind everyone. */
  goesLast(priority: number, arrival: number): boolean {
    const last = this.#levels[0]?.last;
    return !last || priority < last.priority || (priority === last.priority && arrival >= last.arrival);
  }

  protected insert(item: Item): void {
    const index = this.#levelIndex(item.priority);
    const level = this.#levels[index];
    let previous = level?.last;
    while (previous?.priority === item.priority && previous.arrival > item.arrival)
      previous = previous.previous;
    if (level?.priority !== item.priority)
      this.#levels.splice(index, 0, { priority: item.priority, last: item, size: 1 });
    else {
      level.size++;
      if (previous === level.last) level.last = item;
    }
    item.previous = previous;
    item.next = previous ? previous.next : this.head;
    if (item.next) item.next.previous = item;
    if (previous) previous.next = item;
    else this.head = item;
    this.size++;
  }

  /** Leaves the item's `next` as it is, so that a walk along the list can go on from it. */
  protected unlink(item: Item): void {
    const { previous, next } = item;
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    this.size--;
    const index = this.#levelIndex(item.priority);
    const level = this.#levels[index];
    if (!level || --level.size === 0) this.#levels.splice(index, 1);
    else if (level.last === item && previous) level.last = previous;
  }

  /** Of the first level that is at least this urgent. */
  #levelIndex(priority: number): number {
    let low = 0;
    let high = this.#levels.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.#levels[middle]?.priority ?? priority) < priority) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
