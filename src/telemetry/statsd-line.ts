import type { StatsdSettings } from './settings.js';

type Naming = Pick<StatsdSettings, 'dialect' | 'tags' | 'mogrifiers'>;

const UNSAFE_IN_NAME = /[:|\p{Cc}]/gu;
const UNSAFE_IN_NAME_TAG = /[.:|\p{Cc}]/gu;
const UNSAFE_IN_DOG_TAG = /[,|\p{Cc}]/gu;

/** Applies the first mogrifier that matches. */
function mogrify(
  stat: string,
  { mogrifiers }: Naming,
): { name: string; tags: (readonly [string, string])[] } {
  for (const { pattern, name, tags } of mogrifiers) {
    const match = pattern.exec(stat);
    if (!match) continue;
    const fill = (template: string) =>
      template.replace(/\$(\d+)/g, (whole, group) =>
        Number(group) < match.length ? (match[Number(group)] ?? '') : whole,
      );
    return { name: fill(name), tags: Object.entries(tags).map(([tag, value]) => [tag, fill(value)]) };
  }
  return { name: stat, tags: [] };
}

/** One line of the protocol. `reading` is the part after the name, such as `3|c`. */
export function statsdLine(stat: string, reading: string, naming: Naming): string {
  const extraTags = Object.entries(naming.tags).sort(([a], [b]) => (a < b ? -1 : 1));
  if (naming.dialect === 'statsd') {
    // Plain StatsD has no tags; envoyproxy/ratelimit spells them into the name.
    const suffixes = extraTags.map((tag) => `.__${tag.join('=').replace(UNSAFE_IN_NAME_TAG, '_')}`);
    return `${stat}${suffixes.join('')}:${reading}`;
  }
  const { name, tags } = mogrify(stat, naming);
  const list = [...extraTags, ...tags].map((tag) => tag.join(':').replace(UNSAFE_IN_DOG_TAG, '_'));
  return `${name.replace(UNSAFE_IN_NAME, '_')}:${reading}${list.length > 0 ? `|#${list.join()}` : ''}`;
}
