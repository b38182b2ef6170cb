import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { invalidArgument } from '../../base/errors.js';
import { MAX_ENTRIES } from '../../model/call.js';
import { explain } from './explain.js';
import type { Route } from './listener.js';
import type { ExplainQuery, StatusQuery } from './page/model.js';
import { ICON, PAGE } from './page-markup.js';
import { STYLE } from './page-style.js';
import { readStatus, type StatusSources } from './status.js';

/** By way of the package's root, so that it is found from the sources too. */
const SCRIPTS = join(import.meta.dirname, '../../../dist/server/debug/page');
const MAX_FILTER_LENGTH = 200;

function fileRoute(type: string, text: string): Route {
  return { audience: 'anyone', method: 'GET', type: `${type}; charset=utf-8`, answer: () => text };
}

function dataRoute(answer: (fields: Record<string, unknown>) => Promise<unknown>): Route {
  const parse = (body: string) => {
    try {
      return Object(JSON.parse(body));
    } catch {
      throw invalidArgument('the body is not JSON');
    }
  };
  return {
    audience: 'page',
    method: 'POST',
    type: 'application/json',
    answer: async (body) => JSON.stringify(await answer(parse(body))),
  };
}

function statusQuery({ filter, order }: Record<string, unknown>): StatusQuery {
  return {
    filter: typeof filter === 'string' ? filter.slice(0, MAX_FILTER_LENGTH) : '',
    order: order === 'denied' || order === 'file' ? order : 'busiest',
  };
}

function explainQuery({ domain, entries }: Record<string, unknown>): ExplainQuery {
  const wellFormed =
    Array.isArray(entries) &&
    entries.length <= MAX_ENTRIES &&
    entries.every((entry) => typeof entry?.key === 'string' && typeof entry.value === 'string');
  if (typeof domain === 'string' && wellFormed) return { domain, entries };
  throw invalidArgument(`give a domain, and up to ${MAX_ENTRIES} entries that each have a key and a value`);
}

/** The status page and what it loads. The paths under /page/ are its own affair, and may change. */
export function pageRoutes(sources: StatusSources): [string, Route][] {
  // Read now, so that an upgrade on disk cannot pair new scripts with this server.
  const scripts = readdirSync(SCRIPTS)
    .filter((name) => name.endsWith('.js'))
    .map((name): [string, Route] => [
      `/page/${name}`,
      fileRoute('text/javascript', readFileSync(join(SCRIPTS, name), 'utf8')),
    ]);
  return [
    ['/', fileRoute('text/html', PAGE)],
    ['/page/style.css', fileRoute('text/css', STYLE)],
    ['/page/icon.svg', fileRoute('image/svg+xml', ICON)],
    ...scripts,
    ['/page/status', dataRoute((fields) => readStatus(sources, statusQuery(fields)))],
    [
      '/page/explain',
      dataRoute(async (fields) =>
        explain(sources.context, explainQuery(fields), (await sources.gather('activity')).secret),
      ),
    ],
  ];
}
