// Cores, CPU time and resident memory, as Linux reports them.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';

const TICKS_PER_SECOND = 100;

const statusField = (pid, name) =>
  new RegExp(`^${name}:\\s*(\\S+)`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];

/** The first two cores that this process may use. */
export function chooseCores() {
  const [server, load] = statusField('self', 'Cpus_allowed_list')
    .split(',')
    .flatMap((range) => {
      const [first, last = first] = range.split('-').map(Number);
      return last > first ? [first, first + 1] : [first];
    });
  if (load === undefined) throw new Error('the benchmark needs two cores');
  return { server: String(server), load: String(load), both: `${server},${load}` };
}

export function pin(pid, cores) {
  execFileSync('taskset', ['-a', '-p', '-c', cores, String(pid)]);
}

function statOf(pid) {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const fields = stat
      .slice(stat.lastIndexOf(')') + 2)
      .split(' ')
      .map(Number);
    return [
      { pid: Number(pid), parent: fields[1], ticks: fields[11] + fields[12] + fields[13] + fields[14] },
    ];
  } catch {
    // It ended after it was listed.
    return [];
  }
}

/** User and system time of these processes and all their descendants. */
export function cpuSeconds(pids) {
  const all = readdirSync('/proc').filter(Number).flatMap(statOf);
  const family = all.filter(({ pid }) => pids.includes(pid));
  for (const { pid } of family) family.push(...all.filter(({ parent }) => parent === pid));
  return family.reduce((sum, { ticks }) => sum + ticks, 0) / TICKS_PER_SECOND;
}

/** This process, and its children that have ended, such as h2load. */
export function loadCpuSeconds() {
  return statOf(process.pid)[0].ticks / TICKS_PER_SECOND;
}

export function residentBytes(pid) {
  return Number(statusField(pid, 'VmRSS')) * 1024;
}

export function peakResidentBytes(pid) {
  return Number(statusField(pid, 'VmHWM')) * 1024;
}

/** What a process's children hold, without the program files that they share with it. */
export function childrenOwnBytes(pid) {
  try {
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);
    return children.reduce((sum, child) => sum + Number(statusField(child, 'RssAnon')) * 1024, 0);
  } catch {
    // One ended after it was listed.
    return 0;
  }
}
