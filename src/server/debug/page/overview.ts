import { type Child, element, quiet, show } from './dom.js';
import { count, counted, duration, rate, rateOf, total } from './format.js';
import type { RuleStatus, Status } from './model.js';
import { chart, plot } from './plot.js';

type Tone = 'good' | 'warn' | 'bad';

export function alert(tone: Tone, title: string, ...detail: Child[]): HTMLElement {
  return element(`div.alert.${tone}`, element('b', title), ' ', element('span', ...detail));
}

/** In the tab's title too, where it is seen while the page is in the background. */
export function showHealth(tone: Tone, text: string): void {
  show('#health', element(`span.pill.${tone}`, text));
  document.title = tone === 'good' ? 'Tokenwell' : `${text} · Tokenwell`;
}

function healthOf({ store, unready, config, shadowMode }: Status): [Tone, string] {
  if (!store.healthy) return ['bad', 'Store down'];
  if (unready.length > 0) return ['bad', 'Not ready'];
  if (config.error?.stands) return ['warn', 'Reload failed'];
  if (config.rules === 0) return ['warn', 'No rules'];
  return shadowMode ? ['warn', 'Shadow mode'] : ['good', 'Healthy'];
}

function alerts({ store, unready, config: { error, rules }, shadowMode, nowMs }: Status): Child[] {
  return [
    !store.healthy &&
      alert('bad', 'The store is not answering.', 'Calls that need it get what --on-store-error says.'),
    unready.length > 0 && alert('bad', 'Not ready for traffic:', `${unready.join('; ')}.`),
    error?.stands &&
      alert(
        'warn',
        `A reload failed ${duration(nowMs - error.atMs)} ago.`,
        'The last good limits stay in force.',
        element('pre', error.message),
      ),
    rules === 0 && alert('warn', 'No rules are loaded,', 'so no rule limits anything.'),
    shadowMode && alert('warn', 'Shadow mode is on.', 'Hits are counted, and no call is denied.'),
  ];
}

function figures({ traffic, calls, slotMs, latency, totals }: Status): HTMLElement[] {
  const figure = (label: string, value: string, note: string, tone = '') =>
    element('div.card.figure', quiet(label), element(`b${tone}`, value), quiet(note));
  const allowed = rateOf(traffic.allowed, slotMs) + rateOf(traffic.shadowed, slotMs);
  const denied = rateOf(traffic.denied, slotMs);
  const share = (hits: number) =>
    hits > 0 ? `${((100 * hits) / (allowed + denied)).toFixed(1)}% of hits` : 'none in the last 10 s';
  const bound = (ms: number | undefined) => (ms === undefined ? '> 10 s' : `≤ ${ms} ms`);
  const timed = latency.calls > 0;
  return [
    figure('Calls a second', rate(rateOf(calls, slotMs)), `${count(totals.failures)} failed since the start`),
    figure('Allowed a second', rate(allowed), share(allowed), allowed > 0 ? '.allowed' : ''),
    figure('Denied a second', rate(denied), share(denied), denied > 0 ? '.denied' : ''),
    figure(
      '99% answered in',
      timed ? bound(latency.p99Ms) : '–',
      timed ? `half in ${bound(latency.p50Ms)}` : 'no recent calls',
    ),
    figure('Leases', count(totals.leases), 'held by SDK clients'),
    figure('Waiting here', count(totals.waiters), `${counted(totals.booked, 'token')} booked so far`),
  ];
}

function ruleRow(rule: RuleStatus, status: Status): HTMLElement {
  const hits = (kind: 'allowed' | 'denied' | 'shadowed') => {
    const sum = total(rule[kind]);
    if (sum === 0) return element('div.number.quiet', '–');
    return element(
      `div.number.${kind}`,
      count(sum),
      element('small', `${rate(rateOf(rule[kind], status.slotMs))}/s`),
    );
  };
  return element(
    'div.rule',
    element(
      'div',
      element('code', rule.name),
      quiet([rule.domain, ...rule.facts].filter(Boolean).join(' · ')),
    ),
    plot(rule, status),
    hits('allowed'),
    hits(rule.shadow ? 'shadowed' : 'denied'),
  );
}

function ruleList(status: Status): Child[] {
  const { rules, matchingRules, config, slots, slotMs } = status;
  if (rules.length === 0)
    return [element('div.quiet', config.rules > 0 ? 'No rule passes the filter.' : 'There are none.')];
  const titles = [
    element('div', 'Rule'),
    element('div', `Last ${duration(slots * slotMs)}, each to its own scale`),
  ];
  return [
    element(
      'div.rule.titles.quiet.small',
      ...titles,
      element('div.number', 'Allowed'),
      element('div.number', 'Denied'),
    ),
    ...rules.map((rule) => ruleRow(rule, status)),
    matchingRules > rules.length &&
      element(
        'p.quiet',
        `These are ${rules.length} of ${count(matchingRules)} rules. Filter to find the others.`,
      ),
  ];
}

export function showOverview(status: Status): void {
  show('#host', status.workers > 1 ? `${status.host} · ${status.workers} workers` : status.host);
  showHealth(...healthOf(status));
  show('#alerts', ...alerts(status));
  show('#figures', ...figures(status));
  show('#traffic', chart(status.traffic, status));
  show('#rules', ...ruleList(status));
}
