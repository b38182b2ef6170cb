// What an operator does to a running server. Each is made ready first, so that doing it costs the load little.
import { renameSync } from 'node:fs';
import { get, request } from 'node:http';
import { join } from 'node:path';
import { tempFile } from '../support/processes.mjs';
import { domainsOf, limitFiles } from './workloads.mjs';

const discard = (resolve, reject) => (response) =>
  response.statusCode === 200
    ? response.resume().on('end', resolve)
    : reject(new Error(`got ${response.statusCode}`));

/** On a new connection: an idle one is closed after five seconds, just as the next chore is due. */
export const fetchPage = (url) =>
  new Promise((resolve, reject) => get(url, { agent: false }, discard(resolve, reject)).on('error', reject));

export const readStatusPage = ({ started }) =>
  new Promise((resolve, reject) =>
    request(`http://${started.debug}/page/status`, { method: 'POST' }, discard(resolve, reject))
      .on('error', reject)
      .end('{}'),
  );

/** Returns the function that puts a changed file of services in place. It can be called `times` times. */
export function reloader(server, rules, times) {
  const drafts = Array.from({ length: times }, (_, index) =>
    tempFile(...limitFiles({ ...rules, edition: index + 1 }).at(-1)),
  );
  return () => renameSync(drafts.shift(), join(server.limits, 'service.yaml'));
}

/** The same limits as xDS resources. */
export function xdsConfigs(rules) {
  return JSON.parse(
    JSON.stringify(domainsOf(rules).map((each) => ({ name: each.domain, ...each }))),
    (name, value) => (name === 'unit' ? value.toUpperCase() : value),
  );
}
