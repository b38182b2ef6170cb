const MAX_IDLE = 1000;

/** Keeps every busy item, and idle ones until there are too many. Its owner bounds the busy ones. */
export class IdleMap<Item extends { readonly idle: boolean }> {
  readonly #items = new Map<string, Item>();
  #pruneAtSize = MAX_IDLE;

  values(): Iterable<Item> {
    return this.#items.values();
  }

  get(name: string): Item | undefined {
    return this.#items.get(name);
  }

  getOrMake(name: string, make: () => Item): Item {
    const known = this.#items.get(name);
    if (known) return known;
    if (this.#items.size >= this.#pruneAtSize) {
      for (const [idleName, item] of this.#items) if (item.idle) this.#items.delete(idleName);
      this.#pruneAtSize = this.#items.size + MAX_IDLE;
    }
    const item = make();
    this.#items.set(name, item);
    return item;
  }
}
