// Proof that a server did the work. It rests on verdicts alone, since not every server reports what is left.
import { randomInt } from 'node:crypto';
import { generate } from './load.mjs';
import { bodyOf, LIMIT, SMALL_LIMIT } from './workloads.mjs';

const inTurn = (server, body, calls = 1) =>
  generate(server, () => body, { calls, connections: 1, streams: 1 });

/** A value that no workload uses, and no earlier run against the same server did. */
export const freshValue = () => randomInt(10 ** 11, 10 ** 12);

export async function checkSmallLimit(server) {
  const { ok, over } = await inTurn(server, bodyOf([{ small: freshValue() }]), SMALL_LIMIT + 5);
  if (ok === SMALL_LIMIT && over === 5) return;
  throw new Error(
    `${server.name} allowed ${ok} and denied ${over} of ${SMALL_LIMIT + 5} calls on a limit of ${SMALL_LIMIT}; see --write-limits`,
  );
}

/** What is wrong, unless the counters lie from `least` to `most`. This uses up their keys. */
export async function counterProblem(server, descriptors, { least, most }) {
  if ((await inTurn(server, bodyOf(descriptors, LIMIT - most))).ok !== 1) return 'counted too many';
  if ((await inTurn(server, bodyOf(descriptors, most - least + 1))).over !== 1) return 'counted too few';
}

export function answerProblem({ ok, over, failed }) {
  if (failed > 0) return `${failed} failed`;
  if (over > 0) return `${over} denied`;
  if (ok === 0) return 'no answers';
}
