import type { Path } from '../descriptors.js';

interface Node<Item> {
  item: Item | undefined;
  children: Map<string, Node<Item>> | undefined;
}

/** Finds an item by its descriptor, one map a step, so that the hot path builds no string. */
export class DescriptorIndex<Item> {
  readonly #root: Node<Item> = { item: undefined, children: undefined };

  /** For a plain object of strings; anything else is simply not found. */
  findByFields(fields: Readonly<Record<string, unknown>>): Item | undefined {
    let node: Node<Item> | undefined;
    for (const name in fields) {
      node = (node ?? this.#root).children?.get(name)?.children?.get(fields[name] as string);
      if (!node) return undefined;
    }
    return node?.item;
  }

  find(path: Path): Item | undefined {
    let node: Node<Item> | undefined = this.#root;
    for (const step of path) node = node?.children?.get(step);
    return node?.item;
  }

  add(path: Path, item: Item): void {
    let node = this.#root;
    for (const step of path) {
      node.children ??= new Map();
      const child = node.children.get(step) ?? { item: undefined, children: undefined };
      node.children.set(step, child);
      node = child;
    }
    node.item = item;
  }

  delete(path: Path): void {
    prune(this.#root, path, 0);
  }
}

/** Returns whether the node is left empty. */
function prune<Item>(node: Node<Item>, path: Path, depth: number): boolean {
  const step = path[depth];
  if (step === undefined) node.item = undefined;
  else {
    const child = node.children?.get(step);
    if (child && prune(child, path, depth + 1)) node.children?.delete(step);
  }
  return node.item === undefined && !node.children?.size;
}
