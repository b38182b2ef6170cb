interface Branch<Item> {
  /** The characters that lead here from the branch above. */
  label: string;
  item: Item | undefined;
  /** By the first character of their labels. */
  children: Map<number, Branch<Item>> | undefined;
}

function sharedLength(label: string, text: string, from: number): number {
  let length = 0;
  while (length < label.length && label.charCodeAt(length) === text.charCodeAt(from + length)) length++;
  return length;
}

/** A radix tree of the literal parts of patterns. It finds those that stand at a place in a text. */
export class PartTree<Item> {
  readonly #root: Branch<Item> = { label: '', item: undefined, children: undefined };

  getOrMake(part: string, make: () => Item): Item {
    let branch = this.#root;
    for (let at = 0; at < part.length; at += branch.label.length) {
      branch.children ??= new Map();
      const first = part.charCodeAt(at);
      let child = branch.children.get(first) ?? {
        label: part.slice(at),
        item: undefined,
        children: undefined,
      };
      const shared = sharedLength(child.label, part, at);
      if (shared < child.label.length) {
        const rest = { ...child, label: child.label.slice(shared) };
        const children = new Map([[rest.label.charCodeAt(0), rest]]);
        child = { label: child.label.slice(0, shared), item: undefined, children };
      }
      branch.children.set(first, child);
      branch = child;
    }
    branch.item ??= make();
    return branch.item;
  }

  /** Adds to `found` the item of each part with which `text` goes on from `from`. */
  collect(text: string, from: number, found: Set<Item>): void {
    let branch: Branch<Item> | undefined = this.#root;
    for (
      let at = from;
      branch && text.startsWith(branch.label, at);
      branch = branch.children?.get(text.charCodeAt(at))
    ) {
      if (branch.item) found.add(branch.item);
      at += branch.label.length;
    }
  }
}
