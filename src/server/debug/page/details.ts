import { type Child, element, quiet, row, show } from './dom.js';
import { count, counted, duration, moment } from './format.js';
import type { Status } from './model.js';

const placeOf = ({ domain, rule }: { domain: string; rule: string }) =>
  domain ? `${domain} · ${rule}` : rule;
const spaced = (name: string) => name.replaceAll('_', ' ');

function list(rows: readonly HTMLElement[], whenEmpty: string, note?: string): Child[] {
  if (rows.length === 0) return [element('div.quiet', whenEmpty)];
  return [...rows, note && element('p.quiet.small', note)];
}

function deniedKeys({ deniedKeys }: Status): Child[] {
  const rows = deniedKeys.map((key) =>
    row(
      [element('code', key.shown || `•••• ${key.mask}`), quiet(placeOf(key), key.shadow && ' · shadow mode')],
      count(key.denied),
      key.shadow ? '.shadowed' : '.denied',
    ),
  );
  const note =
    'Hits over the limit in the last few minutes. A key is masked unless its rule asks for values.';
  return list(rows, 'Nothing has been denied in the last few minutes.', note);
}

function holders({ holders }: Status): Child[] {
  const rows = holders.map((holder) =>
    row(
      [
        element('code', holder.name || holder.client),
        quiet(`${placeOf(holder)} · ${counted(holder.keys, 'key')}`),
      ],
      counted(holder.tokens, 'token'),
    ),
  );
  return list(rows, 'No client holds a lease.');
}

function misses({ misses, nowMs }: Status): Child[] {
  const rows = misses.map(({ domain, keys, knownDomain, atMs }) =>
    row(
      [
        element('code', keys.join(' > ') || '(no entries)'),
        quiet(knownDomain ? domain : `${domain} · no such domain`),
      ],
      `${duration(nowMs - atMs)} ago`,
      '.quiet',
    ),
  );
  return list(
    rows,
    'No descriptor has missed the rules.',
    'Nothing limits these. Only their keys are shown.',
  );
}

function store({ store, caps, totals }: Status): Child[] {
  const reached = Object.entries(caps).filter(([, times]) => times > 0);
  return [
    row(
      [store.kind === 'redis' ? 'Redis' : 'Memory store'],
      store.healthy ? 'answering' : 'not answering',
      store.healthy ? '.good' : '.bad',
    ),
    store.keys !== undefined && row(['Live keys'], count(store.keys)),
    ...Object.entries(store.counts).map(([name, times]) =>
      row([`Store ${spaced(name)}`], count(times), times > 0 ? '.warn' : ''),
    ),
    row(['Calls'], count(totals.calls)),
    row(['Descriptors that matched no rule'], count(totals.unmatched)),
    ...reached.map(([name, times]) => row([`Past the cap on ${spaced(name)}`], count(times), '.warn')),
  ];
}

function config({ config: { rules, domains, loadedAtMs, error } }: Status): Child[] {
  const loaded = `${counted(rules, 'rule')}${domains.length === 1 ? ` in ${domains[0]}` : ''}, loaded ${moment(loadedAtMs ?? 0)}.`;
  return [
    element('div', loadedAtMs === undefined ? 'None have been loaded yet.' : loaded),
    error &&
      element(
        error.stands ? 'p.warn' : 'p.quiet',
        `The last reload error, ${moment(error.atMs)}${error.stands ? '' : ', since mended'}:`,
      ),
    error && element('pre', error.message),
  ];
}

export function showDetails(status: Status): void {
  show('#denied-keys', ...deniedKeys(status));
  show('#holders', ...holders(status));
  show('#misses', ...misses(status));
  show('#store', ...store(status));
  show('#config', ...config(status));
  show('#domains', ...status.config.domains.map((domain) => element('option', domain)));
}
