/// <reference lib="dom" />
/// <reference lib="dom.iterable" />

export type Child = Node | string | false | undefined;

const present = (children: readonly Child[]) =>
  children.filter((child) => child !== false && child !== undefined);

/** `element('div.row.quiet', …)`. A string becomes a text node: nothing on this page is parsed as markup. */
export function element(selector: string, ...children: Child[]): HTMLElement {
  const [tag = 'div', ...classes] = selector.split('.');
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...present(children));
  return made;
}

export function find<Found extends HTMLElement = HTMLElement>(selector: string): Found {
  const found = document.querySelector<Found>(selector);
  if (!found) throw new Error(`the page has no ${selector}`);
  return found;
}

/** Replaces what a part of the page shows, unless that would change nothing or lose the reader's selection. */
export function show(selector: string, ...children: Child[]): void {
  const part = find(selector);
  const selection = getSelection();
  if (selection && !selection.isCollapsed && part.contains(selection.anchorNode)) return;
  const next = part.cloneNode() as HTMLElement;
  next.append(...present(children));
  if (!next.isEqualNode(part)) part.replaceChildren(...next.childNodes);
}

export const quiet = (...text: Child[]) => element('div.quiet.small', ...text);

/** A line of a list: what it is about on the left, and a figure on the right. */
export function row(subject: readonly Child[], figure: Child, figureClass = ''): HTMLElement {
  return element('div.row', element('div', ...subject), element(`div.number${figureClass}`, figure));
}
