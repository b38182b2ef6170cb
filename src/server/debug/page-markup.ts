export const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32">
<circle cx="16" cy="16" r="13" fill="none" stroke="#2f7fd1" stroke-width="4"/>
<path d="M7 16h18a9 9 0 0 1-18 0z" fill="#2f7fd1"/></svg>`;

/** It holds no data, so it needs no token. Its paths are relative, so it works behind a proxy's prefix. */
export const PAGE = `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Tokenwell</title>
<link rel="icon" href="page/icon.svg">
<link rel="stylesheet" href="page/style.css">
<script type="module" src="page/main.js"></script>
</head>
<body>
<header>
  <h1><img src="page/icon.svg" alt="" width="22" height="22">Tokenwell</h1>
  <span id="host" class="quiet"></span>
  <span id="health"></span>
  <button id="pause" type="button" hidden>Pause</button>
</header>
<noscript><p class="alert bad">This page needs JavaScript. The same figures are at /metrics and /stats.</p></noscript>
<div id="trouble" role="alert"></div>
<form id="sign-in" class="card" hidden>
  <h2>This server asks for its token</h2>
  <p class="quiet">It is kept in this tab until you close it.</p>
  <div class="fields">
    <input id="token" type="password" aria-label="Token" placeholder="Token" autocomplete="off" pattern=" *[!-~]+ *" required>
    <button class="primary">Open</button>
  </div>
  <p id="sign-in-problem" class="denied" role="alert"></p>
</form>
<main hidden>
  <div id="alerts" role="status"></div>
  <section id="figures" aria-label="Now"></section>
  <div class="columns">
    <div>
      <section class="card">
        <div class="heading">
          <h2>Hits a second</h2>
          <span class="legend allowed">allowed</span>
          <span class="legend denied">denied</span>
          <span class="legend shadowed">over, in shadow mode</span>
        </div>
        <div id="traffic"></div>
      </section>
      <section class="card">
        <div class="heading">
          <h2>Rules</h2>
          <input id="filter" type="search" aria-label="Filter rules" placeholder="Filter" maxlength="200">
          <select id="order" aria-label="Order of rules">
            <option value="busiest">Busiest first</option>
            <option value="denied">Most denied first</option>
            <option value="file">File order</option>
          </select>
        </div>
        <div id="rules" tabindex="0" role="region" aria-label="Rules"></div>
      </section>
      <div class="pair">
        <section class="card"><h2>Lease holders</h2><div id="holders"></div></section>
        <section class="card"><h2>Matched no rule</h2><div id="misses"></div></section>
      </div>
      <section class="card">
        <h2>Limits in force</h2>
        <div id="config"></div>
        <details id="config-details"><summary>Every limit, as loaded</summary><pre id="config-text"></pre></details>
      </section>
    </div>
    <div>
      <section class="card"><h2>Most denied keys</h2><div id="denied-keys"></div></section>
      <section class="card">
        <h2>Explain a descriptor</h2>
        <form id="explain" autocomplete="off" spellcheck="false">
          <div class="fields">
            <input id="domain" list="domains" aria-label="Domain" placeholder="domain" required>
          </div>
          <datalist id="domains"></datalist>
          <div id="entries"></div>
          <div class="fields">
            <button class="primary">Explain</button>
            <button id="add-entry" type="button">Add an entry</button>
          </div>
        </form>
        <div id="explained" role="status"></div>
      </section>
      <section class="card"><h2>Store and totals</h2><div id="store"></div></section>
    </div>
  </div>
</main>
</body>
</html>
`;
