import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { streamInBackground } from '../../src/sdk/background-stream.js';
import { newsMethods } from '../../src/wire/news-messages.js';

const call = { method: newsMethods().Listen, request: { domain: 'test' } };

test.each([false, true])(
  'closing it frees the socket to a server that never answers (TLS: %s)',
  async (tls) => {
    const server = createServer().listen(0, '127.0.0.1');
    onTestFinished(() => server.close());
    await once(server, 'listening');
    const address = `127.0.0.1:${server.address().port}`;
    let ends = 0;
    const close = streamInBackground({ address, peer: address, tls }, call, {
      onMessage() {},
      onEnd: () => ends++,
    });
    const [socket] = await once(server, 'connection');
    await once(socket, 'data');
    close();
    await new Promise((resolve) => socket.on('error', () => {}).on('close', resolve));
    await expect.poll(() => ends, { timeout: 20_000 }).toBe(1);
  },
);
