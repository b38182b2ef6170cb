// The ceiling for the default listener: grpc-js and our codecs in front of a Map. Usage: bare-grpc.mjs PORT
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { decodeCall } from '../../dist/wire/call-codec.js';
import { SHOULD_RATE_LIMIT } from '../../dist/wire/protos.js';
import { encodeVerdict } from '../../dist/wire/verdict-encoder.js';
import { LIMIT, SMALL_LIMIT, WINDOW_MS } from './workloads.mjs';

const used = new Map();

function charge({ entries: [{ key, value }] }, cost) {
  const requests = key === 'small' ? SMALL_LIMIT : LIMIT;
  const id = `${key}=${value}`;
  const total = (used.get(id) ?? 0) + cost;
  used.set(id, total);
  const limit = { requests, windowMs: WINDOW_MS, name: '' };
  return { over: total > requests, limit, remaining: requests - total, resetMs: WINDOW_MS };
}

const server = new Server({ 'grpc.enable_channelz': 0 });
server.addService(
  { ShouldRateLimit: SHOULD_RATE_LIMIT },
  {
    ShouldRateLimit({ request }, respond) {
      const { descriptors, cost } = decodeCall(request);
      const statuses = descriptors.map((descriptor) => charge(descriptor, cost || 1));
      respond(null, encodeVerdict({ over: statuses.some(({ over }) => over), statuses }));
    },
  },
);
server.bindAsync(`127.0.0.1:${process.argv[2]}`, ServerCredentials.createInsecure(), (error) => {
  if (error) throw error;
});
