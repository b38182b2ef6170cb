/** Allowed is blue and denied is red, a pair that stays apart for the colour-blind. */
export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f5f7; --card: #fff; --text: #1a1f27; --quiet: #5d6775; --line: #e0e3e8;
  --allowed: #2369b5; --denied: #c9302c; --shadowed: #96650a; --good: #187a43;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0f1217; --card: #181c23; --text: #e4e7ec; --quiet: #97a1b0; --line: #2a303a;
    --allowed: #64a9f2; --denied: #f97a70; --shadowed: #e3b341; --good: #56c98a;
  }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body {
  max-width: 1480px; margin: 0 auto; padding: 0 20px 24px; background: var(--page); color: var(--text);
  font: 14px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums;
}
h1 { display: flex; align-items: center; gap: 8px; margin: 0; font-size: 18px; }
h2 { margin: 0 0 10px; font-size: 14px; }
p { margin: 8px 0 0; overflow-wrap: anywhere; }
code, pre, #explain input { font: 13px/1.45 ui-monospace, Menlo, Consolas, monospace; }
code { overflow-wrap: anywhere; unicode-bidi: isolate; }
pre { max-height: 320px; margin: 8px 0 0; overflow: auto; white-space: pre-wrap; overflow-wrap: anywhere; }
summary { margin-top: 8px; color: var(--allowed); cursor: pointer; }
input, select, button {
  min-width: 0; padding: 5px 10px; border: 1px solid var(--line); border-radius: 6px;
  background: var(--card); color: inherit; font: inherit;
}
button { cursor: pointer; }
button.primary { border-color: var(--allowed); background: var(--allowed); color: var(--card); font-weight: 600; }

.quiet { color: var(--quiet); }
.small { font-size: 12px; overflow-wrap: anywhere; }
.allowed { color: var(--allowed); }
.denied, .bad { color: var(--denied); }
.shadowed, .warn { color: var(--shadowed); }
.good { color: var(--good); }
.stale { opacity: .45; }

header { display: flex; flex-wrap: wrap; align-items: center; gap: 8px 14px; padding: 16px 0; }
#host { flex: 1; min-width: 0; overflow: hidden; text-overflow: ellipsis; white-space: nowrap; }
.pill, .alert { background: color-mix(in srgb, currentColor 11%, var(--card)); }
.pill { padding: 4px 12px; border-radius: 99px; font-weight: 600; white-space: nowrap; }
.alert { margin-bottom: 14px; padding: 10px 14px; border-left: 4px solid; border-radius: 6px; }
.alert span, .alert pre { color: var(--text); }

.card { margin-bottom: 14px; padding: 14px 16px; border: 1px solid var(--line); border-radius: 10px; background: var(--card); }
.columns { display: grid; grid-template-columns: minmax(0, 1fr) 400px; gap: 0 14px; }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(340px, 100%), 1fr)); gap: 0 14px; }
.heading { display: flex; flex-wrap: wrap; align-items: center; gap: 6px 12px; margin-bottom: 10px; }
.heading h2 { margin: 0 auto 0 0; }
.fields { display: flex; gap: 6px; margin-top: 6px; }
.fields input { flex: 1; }
#sign-in { max-width: 420px; margin: 12vh auto; }
#figures { display: grid; grid-template-columns: repeat(6, minmax(0, 1fr)); gap: 0 14px; }
.figure b { display: block; font-size: 24px; line-height: 1.3; white-space: nowrap; }

.legend { font-size: 12px; }
.legend::before { content: ""; display: inline-block; width: 9px; height: 9px; margin-right: 5px; border-radius: 2px; background: currentColor; }
.plot { display: block; width: 100%; height: 38px; border-bottom: 1px solid var(--line); overflow: visible; }
.plot path { vector-effect: non-scaling-stroke; }
.plot .area { fill: currentColor; fill-opacity: .22; }
.plot .edge { fill: none; stroke: currentColor; stroke-width: 1.5; stroke-linejoin: round; }
.plot .grid { stroke: var(--line); }
.chart { display: grid; grid-template-columns: auto minmax(0, 1fr); gap: 4px 8px; }
.chart .plot { height: 150px; }
.axis { display: flex; justify-content: space-between; color: var(--quiet); font-size: 12px; }
.axis.y { flex-direction: column; margin: -8px 0; text-align: right; }
.axis.x { grid-column: 2; }

.rule { display: grid; grid-template-columns: minmax(0, 5fr) minmax(0, 4fr) 78px 78px; align-items: center; gap: 4px 14px; }
.rule, .row { padding: 7px 0; border-top: 1px solid var(--line); }
.rule.titles { position: sticky; top: 0; padding-top: 0; border: 0; background: var(--card); }
#rules { max-height: 640px; margin-right: -10px; padding-right: 10px; overflow-y: auto; }
.row { display: flex; align-items: baseline; justify-content: space-between; gap: 12px; }
.row:first-child { padding-top: 0; border: 0; }
.row > :first-child { min-width: 0; }
.number { text-align: right; white-space: nowrap; }
.number small { display: block; color: var(--quiet); font-size: 12px; }
#explained:not(:empty) { margin-top: 12px; padding-top: 10px; border-top: 1px solid var(--line); }

@media (max-width: 1040px) {
  .columns { grid-template-columns: minmax(0, 1fr); }
  #figures { grid-template-columns: repeat(3, minmax(0, 1fr)); }
}
@media (max-width: 600px) {
  body { padding: 0 10px 16px; }
  #figures { grid-template-columns: repeat(2, minmax(0, 1fr)); }
  #filter { flex: 1; width: 80px; }
  .rule { grid-template-columns: minmax(0, 1fr) 72px 72px; gap: 4px 8px; }
  .rule > :first-child { grid-column: 1 / -1; }
  .rule.titles > :first-child { display: none; }
}
`;
