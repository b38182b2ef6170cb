// Tables go to standard output and progress to standard error, so that the first can be saved alone.

export function progress(text) {
  console.error(`[${process.uptime().toFixed(0).padStart(4)} s] ${text}`);
}

export function figure(value, decimals = 0, unit = '') {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return Number.isFinite(value) ? `${value.toLocaleString('en', digits)}${unit}` : '–';
}

/** `sorted` is in rising order. */
export function quantile(sorted, share) {
  return sorted[Math.max(0, Math.ceil(sorted.length * share) - 1)];
}

export function median(rounds, field) {
  const sorted = Float64Array.from(rounds, (round) => round[field]).sort();
  return (quantile(sorted, 0.5) + sorted[sorted.length >> 1]) / 2;
}

/** The cell that says whether the checks held. One that did not also fails the command. */
export function checked(rounds) {
  const problem = rounds.find((round) => round.problem)?.problem;
  if (problem) process.exitCode = 1;
  return problem ? `**${problem}**` : 'right';
}

/** Each row is an object whose keys are the columns. */
export function printTable(title, rows) {
  const columns = Object.keys(rows[0]);
  const lines = [
    columns,
    columns.map((_, index) => (index === 0 ? '---' : '--:')),
    ...rows.map(Object.values),
  ];
  console.log(`\n### ${title}\n\n${lines.map((cells) => `| ${cells.join(' | ')} |`).join('\n')}`);
}
