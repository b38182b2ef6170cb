import type { YamlNode } from './parse-yaml.js';

// Scalars follow YAML 1.1, as envoyproxy/ratelimit reads it.

export function isNull(node: YamlNode): boolean {
  return node.kind === 'scalar' && node.plain && /^(|~|null|Null|NULL)$/.test(node.text);
}

export function parseBoolean(text: string): boolean | undefined {
  if (/^(y|yes|true|on)$/i.test(text)) return true;
  return /^(n|no|false|off)$/i.test(text) ? false : undefined;
}

export const OCTAL = /^[-+]?0[0-7_]+$/;

export function parseNumber(text: string): number | undefined {
  if (!/^[-+.\d]/.test(text)) return undefined;
  const digits = text.replaceAll('_', '').replace(/^[-+]/, '');
  if (!/^[.\d]\S*$/.test(digits)) return undefined;
  const size = OCTAL.test(text) ? Number.parseInt(digits, 8) : Number(digits);
  if (!Number.isFinite(size)) return undefined;
  return text.startsWith('-') ? 0 - size : size;
}
