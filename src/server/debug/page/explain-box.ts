import { type Child, element, find, quiet, row, show } from './dom.js';
import { count, duration } from './format.js';
import type { Explained, ExplainQuery } from './model.js';
import { ask, reasonOf } from './server.js';

const entries: { key: HTMLInputElement; value: HTMLInputElement }[] = [];

function addEntry(): HTMLInputElement {
  const field = (name: string) =>
    Object.assign(document.createElement('input'), {
      placeholder: name,
      ariaLabel: `Entry ${entries.length + 1} ${name}`,
    });
  const entry = { key: field('key'), value: field('value') };
  entries.push(entry);
  find('#entries').append(element('div.fields', entry.key, entry.value));
  return entry.key;
}

function answerOf(explained: Explained): Child[] {
  if ('miss' in explained) return [element('b.warn', 'No limit applies'), element('p', explained.miss)];
  const { rule, facts, mask, usage } = explained;
  return [
    row(
      [element('b', 'Rule '), element('code', rule), quiet(facts.join(' · '))],
      element('code.quiet', `•••• ${mask}`),
    ),
    ...(usage ?? []).map(({ rate, remaining, capacity, resetMs }) =>
      row(
        [rate, remaining < capacity && quiet(`resets in ${duration(resetMs)}`)],
        `${count(Math.max(0, remaining))} of ${count(capacity)} left`,
        remaining > 0 ? '.allowed' : '.denied',
      ),
    ),
    !usage && element('p.bad', 'The store did not say what is left.'),
  ];
}

export function startExplainBox(): void {
  let latest: ExplainQuery | undefined;
  addEntry();
  find('#add-entry').addEventListener('click', () => addEntry().focus());
  find('#explain').addEventListener('submit', async (event) => {
    event.preventDefault();
    const query = {
      domain: find<HTMLInputElement>('#domain').value,
      entries: entries
        .map(({ key, value }) => ({ key: key.value, value: value.value }))
        .filter(({ key, value }) => key || value),
    };
    latest = query;
    const answer = await ask('page/explain', query)
      .then(async (response) => answerOf(await response.json()))
      .catch((error) => [element('p.bad', reasonOf(error))]);
    if (query !== latest) return;
    // Emptied first, because `show` spares a selection, and this answer was asked for.
    find('#explained').replaceChildren();
    show('#explained', ...answer);
  });
}
