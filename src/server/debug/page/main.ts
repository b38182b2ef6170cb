import { showDetails } from './details.js';
import { find, show } from './dom.js';
import { startExplainBox } from './explain-box.js';
import { moment } from './format.js';
import type { Status } from './model.js';
import { alert, showHealth, showOverview } from './overview.js';
import { ask, hasToken, Refusal, reasonOf, setToken } from './server.js';

const REFRESH_MS = 2000;
const HIDDEN_REFRESH_MS = 20_000;

const main = find('main');
const signIn = find('#sign-in');
const pause = find('#pause');
const filter = find<HTMLInputElement>('#filter');
const order = find<HTMLSelectElement>('#order');
const configDetails = find<HTMLDetailsElement>('#config-details');

let shown: Status | undefined;
let paused = false;
let latestRefresh = 0;
let timer: number | undefined;

async function showConfigText(): Promise<void> {
  if (configDetails.open)
    show('#config-text', await ask('rlconfig').then((response) => response.text(), reasonOf));
}

function setView(view: 'status' | 'sign-in'): void {
  main.hidden = view !== 'status';
  pause.hidden = view !== 'status';
  signIn.hidden = view !== 'sign-in';
  main.classList.remove('stale');
  show('#trouble');
}

function showStatus(status: Status): void {
  const domain = find<HTMLInputElement>('#domain');
  if (!shown) domain.value = status.config.domains[0] ?? '';
  if (shown?.config.loadedAtMs !== status.config.loadedAtMs) void showConfigText();
  shown = status;
  setView('status');
  showOverview(status);
  showDetails(status);
}

function askForToken(): void {
  setView('sign-in');
  show('#health');
  show('#sign-in-problem', hasToken() && 'The server refused that token.');
  find('#token').focus();
}

/** Old figures stay, dimmed and dated: they are what an operator wants when the server has gone. */
function showTrouble(error: unknown): void {
  main.classList.add('stale');
  showHealth('bad', 'No contact');
  show(
    '#trouble',
    alert('bad', reasonOf(error), shown && `What is shown dates from ${moment(shown.nowMs)}.`),
  );
}

async function refresh(): Promise<void> {
  window.clearTimeout(timer);
  const thisRefresh = ++latestRefresh;
  const result: Status | Error = await ask('page/status', { filter: filter.value, order: order.value })
    .then((response) => response.json())
    .catch((error) => error);
  if (thisRefresh !== latestRefresh) return;
  if (result instanceof Refusal && result.status === 401) return askForToken();
  if (!paused) timer = window.setTimeout(refresh, document.hidden ? HIDDEN_REFRESH_MS : REFRESH_MS);
  if (result instanceof Error) showTrouble(result);
  else showStatus(result);
  if (paused) showHealth('warn', 'Paused');
}

signIn.addEventListener('submit', (event) => {
  event.preventDefault();
  const field = find<HTMLInputElement>('#token');
  setToken(field.value.trim());
  field.value = '';
  void refresh();
});
pause.addEventListener('click', () => {
  paused = !paused;
  pause.textContent = paused ? 'Resume' : 'Pause';
  void refresh();
});
filter.addEventListener('input', refresh);
order.addEventListener('change', refresh);
configDetails.addEventListener('toggle', showConfigText);
document.addEventListener('visibilitychange', () => document.hidden || paused || refresh());
startExplainBox();
void refresh();
