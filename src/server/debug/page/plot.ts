import { element } from './dom.js';
import { duration, rate } from './format.js';
import type { Status, Traffic } from './model.js';

const KINDS = ['allowed', 'shadowed', 'denied'] as const;
const HEIGHT = 100;

type Span = Pick<Status, 'slots' | 'slotMs'>;

function shape(tag: string, attributes: Record<string, string>): SVGElement {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

/** The highest point of the stack, in hits a second. */
function peakOf(traffic: Traffic, { slots, slotMs }: Span): number {
  const stack = (_: unknown, slot: number) =>
    KINDS.reduce((sum, kind) => sum + (traffic[kind][slot] ?? 0), 0);
  return (Math.max(...Array.from({ length: slots }, stack)) * 1000) / slotMs;
}

/** The next figure up that halves into a round one. */
function roundUp(peak: number): number {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, peak)));
  return ([1, 2, 3, 4, 6, 8].find((step) => step * power >= peak) ?? 10) * power;
}

/** Each kind stacked on the one before, so that the top edge is all that was asked for. */
export function plot(traffic: Traffic, span: Span, top = roundUp(peakOf(traffic, span))): SVGElement {
  const label = `Hits a second over the last ${duration(span.slots * span.slotMs)}, at most ${rate(peakOf(traffic, span))}`;
  const svg = shape('svg', {
    class: 'plot',
    role: 'img',
    viewBox: `0 0 ${span.slots - 1} ${HEIGHT}`,
    preserveAspectRatio: 'none',
  });
  svg.appendChild(shape('title', {})).textContent = label;
  const point = (hits: number, slot: number) =>
    `${slot},${(HEIGHT * (1 - (hits * 1000) / span.slotMs / top)).toFixed(1)}`;
  let floor: readonly number[] = new Array(span.slots).fill(0);
  for (const kind of KINDS) {
    const trend = traffic[kind];
    if (trend.length === 0) continue;
    const ceiling = floor.map((below, slot) => below + (trend[slot] ?? 0));
    const points = ceiling.map(point);
    // No edge where there is nothing of this kind, or it would colour the layer below.
    const edge = points.map((at, slot) => `${slot > 0 && (trend[slot] || trend[slot - 1]) ? 'L' : 'M'}${at}`);
    svg.prepend(
      shape('path', {
        class: `area ${kind}`,
        d: `M${[...points, ...floor.map(point).reverse()].join('L')}Z`,
      }),
      shape('path', { class: `edge ${kind}`, d: edge.join('') }),
    );
    floor = ceiling;
  }
  return svg;
}

/** A plot with axes. */
export function chart(traffic: Traffic, span: Span): HTMLElement {
  const top = roundUp(peakOf(traffic, span));
  const svg = plot(traffic, span, top);
  svg.prepend(
    shape('path', { class: 'grid', d: `M0,0H${span.slots - 1}M0,${HEIGHT / 2}H${span.slots - 1}` }),
  );
  const minutes = (span.slots * span.slotMs) / 60_000;
  const times = Array.from({ length: minutes }, (_, index) => `−${minutes - index} min`);
  const axis = (name: string, labels: string[]) =>
    element(`div.axis.${name}`, ...labels.map((label) => element('span', label)));
  return element('div.chart', axis('y', [top, top / 2, 0].map(rate)), svg, axis('x', [...times, 'now']));
}
