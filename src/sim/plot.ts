import { describeRate } from '../model/limit.js';
import type { Arrival } from './arrivals.js';
import type { Scenario } from './scenarios.js';
import type { Outcome, Strategy } from './simulate.js';

const WIDTH = 860;
const HEIGHT = 400;
const AREA = { left: 64, right: WIDTH - 24, top: 84, bottom: HEIGHT - 48 };
const MAX_POINTS = 120;
const REQUESTS_A_POINT = 20;

// The exact limiter is a wide, pale band, so that a line which follows it stays visible on top.
const STYLES: Record<Strategy | 'offered', string> = {
  offered: 'stroke="#6b7280" stroke-width="1.2" stroke-dasharray="4 4"',
  exact: 'stroke="#cbd5e1" stroke-width="8"',
  classic: 'stroke="#d55e00" stroke-width="1.8"',
  adaptive: 'stroke="#0072b2" stroke-width="1.8"',
};

/** A round step that divides `span` into at most `parts`. */
function roundStep(span: number, parts: number): number {
  const power = 10 ** Math.floor(Math.log10(span / parts));
  return ([1, 2, 2.5, 5].find((factor) => factor * power * parts >= span) ?? 10) * power;
}

function ticks(span: number, step: number): number[] {
  return Array.from({ length: Math.floor(span / step + 1e-9) + 1 }, (_, index) =>
    Number((index * step).toPrecision(12)),
  );
}

function text(x: number, y: number, content: string | number, attributes = ''): string {
  return `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" ${attributes}>${content.toLocaleString('en-US')}</text>`;
}

/** Requests offered and admitted, a second, over time. */
export function plot(scenario: Scenario, arrivals: readonly Arrival[], outcomes: readonly Outcome[]): string {
  const seconds = scenario.durationMs / 1000;
  const points = Math.max(10, Math.min(MAX_POINTS, Math.floor(arrivals.length / REQUESTS_A_POINT)));
  const stepSeconds = roundStep(seconds, points);
  const ratesOf = (counts: (index: number) => number) => {
    const rates: number[] = Array(Math.max(1, Math.floor(seconds / stepSeconds + 1e-9))).fill(0);
    arrivals.forEach(({ atMs }, index) => {
      const step = Math.floor(atMs / 1000 / stepSeconds);
      if (step < rates.length) rates[step] = (rates[step] ?? 0) + counts(index) / stepSeconds;
    });
    return rates;
  };
  const series = [
    ...outcomes.map(({ strategy, passed }) => ({
      name: strategy,
      rates: ratesOf((index) => passed[index] ?? 0),
    })),
    { name: 'offered' as const, rates: ratesOf(() => 1) },
  ];
  const highest = Math.max(1e-3, ...series.flatMap(({ rates }) => rates));
  const rateStep = roundStep(highest, 6);
  const top = Math.ceil(highest / rateStep) * rateStep;
  const x = (second: number) => AREA.left + ((AREA.right - AREA.left) * second) / seconds;
  const y = (rate: number) => AREA.bottom - ((AREA.bottom - AREA.top) * rate) / top;

  const grid = ticks(top, rateStep).map(
    (rate) =>
      `<path d="M${AREA.left} ${y(rate).toFixed(1)}H${AREA.right}" stroke="#eef0f3"/>${text(AREA.left - 8, y(rate) + 4, rate, 'text-anchor="end"')}`,
  );
  const times = ticks(seconds, roundStep(seconds, 12)).map((second) =>
    text(x(second), AREA.bottom + 20, second, 'text-anchor="middle"'),
  );
  const lines = series.map(({ name, rates }, index) => {
    const path = rates.map(
      (rate, step) => `${x((step + 0.5) * stepSeconds).toFixed(1)},${y(rate).toFixed(1)}`,
    );
    const total = Math.round(rates.reduce((sum, rate) => sum + rate, 0) * stepSeconds).toLocaleString(
      'en-US',
    );
    const keyX = AREA.left + index * 190;
    const key = `<path d="M${keyX} 58h26" ${STYLES[name]}/>${text(keyX + 34, 62, `${name}: ${total}`)}`;
    return `<polyline points="${path.join(' ')}" fill="none" stroke-linejoin="round" ${STYLES[name]}/>${key}`;
  });
  const { limit, summary, roundTripMs } = scenario;
  const title = `Admitted a second: ${summary}; limit ${describeRate(limit)}; round trip ${roundTripMs} ms`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="13" fill="#374151">`,
    `<title>${title}</title><rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(24, 30, title, 'fill="#111827"'),
    ...[...grid, ...times, ...lines],
    text((AREA.left + AREA.right) / 2, HEIGHT - 8, 'seconds', 'text-anchor="middle"'),
    '</svg>\n',
  ].join('\n');
}
