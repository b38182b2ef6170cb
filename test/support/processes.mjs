// Processes, ports and folders for tests and benchmarks. Everything stays on loopback.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const running = new Set();
const folders = [];
const givenPorts = new Set();

/** Ends every process started here and removes every folder. The test set-up calls it after each file. */
export async function cleanUp() {
  await Promise.all([...running].map((started) => started.stop('SIGKILL')));
  for (const folder of folders.splice(0)) rmSync(folder, { recursive: true, force: true });
}

process.once('exit', () => {
  for (const { child } of running) child.kill('SIGKILL');
});

export function tempFolder() {
  folders.push(mkdtempSync(join(tmpdir(), 'tokenwell-')));
  return folders.at(-1);
}

export function tempFile(name, content) {
  const path = join(tempFolder(), name);
  writeFileSync(path, content);
  return path;
}

/**
 * It stays free until the caller binds it: it is given once, each of the two test workers has its own
 * range, and both lie below the ports that the system hands to outgoing connections.
 */
export async function freePort() {
  const first = 12_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 2) * 10_000;
  for (;;) {
    const port = first + Math.floor(Math.random() * 10_000);
    if (givenPorts.has(port)) continue;
    givenPorts.add(port);
    const server = createServer().listen(port, '127.0.0.1');
    if (await once(server, 'listening').catch(() => false)) {
      await once(server.close(), 'close');
      return port;
    }
  }
}

/** Polls until `probe` gives something truthy without throwing, and returns that. */
export async function eventually(probe, withinMs = 30_000) {
  for (const deadline = Date.now() + withinMs; ; await sleep(25)) {
    let failure = new Error(`never became true: ${probe}`);
    try {
      const result = await probe();
      if (result) return result;
    } catch (error) {
      failure = error;
    }
    if (Date.now() > deadline) throw failure;
  }
}

export function accepts(port) {
  const socket = connect(port, '127.0.0.1');
  return once(socket, 'connect').finally(() => socket.destroy());
}

export function start(command, args, options = {}) {
  const child = spawn(command, args, { stdio: ['pipe', 'pipe', 'pipe'], ...options });
  const started = {
    child,
    stdout: '',
    stderr: '',
    /** Resolves to the exit code, or to the signal's name. */
    exited: new Promise((resolve) => child.once('close', (code, signal) => resolve(code ?? signal))),
    stop(signal = 'SIGTERM') {
      child.kill(signal);
      return started.exited;
    },
    /** Waits for `probe`, but fails at once, with the process's output, if it exits first. */
    async until(probe) {
      const result = await eventually(async () => !running.has(started) || probe());
      if (running.has(started)) return result;
      throw new Error(`${command} exited:\n${started.stdout}${started.stderr}`);
    },
  };
  for (const stream of ['stdout', 'stderr']) {
    child[stream]?.setEncoding('utf8').on('data', (text) => {
      started[stream] += text;
    });
  }
  running.add(started);
  started.exited.then(() => running.delete(started));
  return started;
}

/** Runs a command to its end. */
export async function run(command, args, options) {
  const started = start(command, args, options);
  const code = await started.exited;
  return { code, stdout: started.stdout, stderr: started.stderr };
}

/** Waits, if need be, so that the next `needMs` fall within one fixed window. */
export async function awayFromEdge(windowMs, needMs = 15_000) {
  const leftMs = windowMs - (Date.now() % windowMs);
  if (leftMs < needMs) await sleep(leftMs + 50);
}
