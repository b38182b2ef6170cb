import { promisify } from 'node:util';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { renewStreamTables } from '../../src/server/stream-tables.js';
import { SHOULD_RATE_LIMIT } from '../../src/wire/protos.js';
import { eventually } from '../support/processes.mjs';
import { connect } from '../support/rls-client.js';

test('this Node and grpc-js still have the table that is renewed, and a call in flight outlives it', async () => {
  const server = new Server();
  const replies = [];
  const ShouldRateLimit = ({ request }, respond) => replies.push(() => respond(null, request));
  server.addService({ ShouldRateLimit: SHOULD_RATE_LIMIT }, { ShouldRateLimit });
  const port = await promisify(server.bindAsync).call(
    server,
    '127.0.0.1:0',
    ServerCredentials.createInsecure(),
  );
  const { connection } = connect(`127.0.0.1:${port}`);
  const echoed = connection.call(SHOULD_RATE_LIMIT, Buffer.from('still here'));
  const reply = await eventually(() => replies[0]);
  expect(renewStreamTables(server)).toBe(1);
  reply();
  expect(String(await echoed)).toBe('still here');
  connection.close();
  await promisify(server.tryShutdown).call(server);
});
