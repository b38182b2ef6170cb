import { quote, type Report } from '../../problem.js';
import type { DomainSpec } from '../../spec.js';
import { describeNode, Fields } from './fields.js';
import { findLimits, isEnvoyConfig, MENTIONS_LIMITS } from './helm-values.js';
import { type FileReading, type Locate, locator, parseYaml, type Scalar } from './parse-yaml.js';
import { readDomain } from './read-domain.js';
import { isNull } from './scalars.js';

const CONTROL_CHARACTER = /(?![\t\n\u0085])\p{Cc}/u;
/** `{{` outside comments and quotes, where a value or a line starts. */
const TEMPLATE_ACTION = /^((?:[^#"'\n]*[ :])?)\{\{/m;
const HELM_KEYS = ['replicaCount', 'image', 'nameOverride', 'fullnameOverride', 'global'];

/** The domains in a limit file, or in the ConfigMaps of a Kubernetes manifest. */
export function readSpecs(written: string, file: string, report: Report): DomainSpec[] {
  // Joining files leaves a byte-order mark at the start of a line; DOS ends a file with Ctrl-Z.
  let text = written.replace(/\r\n?/g, '\n').replace(/^\ufeff+/gm, '');
  if (text.endsWith('\x1a')) text = text.slice(0, -1);
  const locate = locator(text, file);
  const control = text.search(CONTROL_CHARACTER);
  if (control >= 0) {
    report.error(locate(control), `control character ${text[control]}; is this a text file?`);
    return [];
  }
  const errorsBefore = report.errorCount;
  const reading = { report, aliasedWeight: 0 };
  const documents = readDocuments(text, locate, reading);
  const manifests = documents.filter(isManifest);
  const specs = documents.flatMap((fields) =>
    isManifest(fields) ? readManifest(fields, text, reading) : readLimitDocument(fields, report),
  );
  if (report.errorCount === errorsBefore && manifests[0] && specs.length === 0) {
    const cause = 'this is a Kubernetes manifest, and no ConfigMap in it holds a limit file';
    report.error(manifests[0].placed().at?.('kind'), cause);
  }
  const action = report.errorCount > errorsBefore && TEMPLATE_ACTION.exec(text);
  if (action) {
    const cause = 'this looks like a Helm template; render it first, with "helm template"';
    report.error(locate(action.index + (action[1]?.length ?? 0)), cause);
  }
  return specs;
}

function readDocuments(text: string, locate: Locate, reading: FileReading): Fields[] {
  const { report } = reading;
  return parseYaml(text, locate, reading).flatMap((root) => {
    if (root.kind === 'mapping') return [new Fields(root, report)];
    if (isNull(root)) return [];
    report.error(
      root.at,
      `a limit file is a mapping with "domain" and "descriptors", not ${describeNode(root)}`,
    );
    return [];
  });
}

function isManifest(fields: Fields): boolean {
  return fields.byName.has('kind') && !fields.byName.has('domain');
}

function readManifest(manifest: Fields, outerText: string, reading: FileReading): DomainSpec[] {
  const { report } = reading;
  const kind = manifest.text('kind');
  if (kind?.endsWith('List')) {
    return manifest.list('items', (item) => readManifest(item, outerText, reading)).flat();
  }
  if (kind !== 'ConfigMap') return [];
  return [...(manifest.mapping('data')?.byName ?? [])].flatMap(([name, { keyAt, value }]) => {
    if (value.kind !== 'scalar') {
      report.error(value.at, `ConfigMap entry ${quote(name)} must be text; put "|" after its name`);
    } else if (isEnvoyConfig(value.text)) {
      report.warn(keyAt, `ConfigMap entry ${quote(name)} is skipped: it is Envoy's config`);
    } else if (MENTIONS_LIMITS.test(value.text)) {
      const documents = readDocuments(value.text, locateWithin(value, outerText), reading);
      return documents.map((fields) => readDomain(fields, report));
    } else {
      report.warn(keyAt, `ConfigMap entry ${quote(name)} is skipped: it has no "domain"`);
    }
    return [];
  });
}

/** Only a `|` block keeps its lines; in any other string, the best position is its start. */
function locateWithin(scalar: Scalar, outerText: string): Locate {
  if (!scalar.literal) return () => scalar.at;
  const { file, line: headerLine } = scalar.at;
  const locate = locator(scalar.text, file);
  const first = locate(scalar.text.search(/\S/));
  const outerLine = outerText.split('\n', headerLine + first.line).at(-1) ?? '';
  const indent = outerLine.search(/\S/) + 1 - first.column;
  return (offset) => {
    const { line, column } = locate(offset);
    return { file, line: headerLine + line, column: indent + column };
  };
}

function readLimitDocument(fields: Fields, report: Report): DomainSpec[] {
  if (fields.byName.has('domain') || fields.byName.has('descriptors')) return [readDomain(fields, report)];
  const cause = 'this looks like a Helm values file, not a limit file';
  const place = findLimits(fields.byName);
  if (place) {
    const advice = `put what is under ${quote(place.path)} in a file of its own, or use the rendered ConfigMap`;
    report.error(place.at, `${cause}; ${advice}`);
    return [];
  }
  if (!HELM_KEYS.some((name) => fields.byName.has(name))) return [readDomain(fields, report)];
  report.error(fields.placed().at?.(), `${cause}; use the ConfigMap that "helm template" renders`);
  return [];
}
