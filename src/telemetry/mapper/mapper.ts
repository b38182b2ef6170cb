// statsd_exporter's mappings, with which envoyproxy/ratelimit turns its stats into Prometheus metrics.
import type { Labels } from '../metric.js';

export type StatType = 'counter' | 'gauge' | 'observer';

/** What a timer becomes. */
export type Observation =
  | { readonly type: 'histogram'; readonly buckets: readonly number[] }
  | { readonly type: 'summary'; readonly quantiles: readonly number[] };

/** How a stat is shown. */
export interface Mapped {
  readonly name: string;
  readonly labels: Labels;
  readonly help: string | undefined;
  readonly scale: number;
  readonly observation: Observation;
}

/** Its name and the values of its labels are templates, in which `$1` is a group of the match. */
export interface Mapping extends Mapped {
  readonly pattern: RegExp;
  readonly isGlob: boolean;
  readonly statType: StatType | undefined;
  readonly drops: boolean;
}

export interface Mapper {
  /** In the order in which they are tried. */
  readonly mappings: readonly Mapping[];
  /** For a timer that none of them matches. */
  readonly observation: Observation;
}

/** A reference to a group runs as far as it can, so `$1_total` names no group and is empty. */
function fill(template: string, { isGlob }: Mapping, match: RegExpExecArray): string {
  if (!template.includes('$')) return template;
  if (isGlob) return template.replace(/\$\{?([\w$]+)\}?/g, (_, group) => (group > 0 && match[+group]) || '');
  return template.replace(/\$(?:\$|\{(\w+)\}|(\w+))/g, (_, braced, bare) => {
    const group: string | undefined = braced ?? bare;
    if (group === undefined) return '$';
    return (/^\d+$/.test(group) ? match[Number(group)] : match.groups?.[group]) ?? '';
  });
}

/** A run of dashes becomes one underscore, and so does any other character that a name cannot have. */
function metricName(text: string): string {
  return text.replace(/-+|\W/gu, '_').replace(/^\d/, '_$&');
}

/** Undefined for a stat that is dropped. One that no mapping matches keeps its own name. */
export function mapStat({ mappings, observation }: Mapper, stat: string, type: StatType): Mapped | undefined {
  for (const mapping of mappings) {
    const match = (mapping.statType ?? type) === type && mapping.pattern.exec(stat);
    if (!match) continue;
    const name = mapping.drops ? '' : metricName(fill(mapping.name, mapping, match));
    if (name === '') return undefined;
    const labels: Record<string, string> = {};
    for (const [label, template] of Object.entries(mapping.labels)) {
      const value = fill(template, mapping, match);
      // To Prometheus, a series with an empty label is the series without it.
      if (value !== '') labels[label] = value;
    }
    return { name, labels, help: mapping.help, scale: mapping.scale, observation: mapping.observation };
  }
  return { name: metricName(stat), labels: {}, help: undefined, scale: 1, observation };
}
