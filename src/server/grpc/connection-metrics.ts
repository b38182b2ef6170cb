import { byLabel, counter, gauge, type Metric } from '../../telemetry/metric.js';
import type { ConnectionCounts } from './listener.js';

export function connectionMetrics(counts: ConnectionCounts): Metric[] {
  return [
    gauge('tokenwell_grpc_connections', 'Open gRPC connections.', counts.connections),
    gauge('tokenwell_grpc_held_bytes', 'What connections hold of their memory budget.', counts.heldBytes),
    gauge(
      'tokenwell_fast_port_connections',
      'Open connections on the fast port.',
      counts.fastPortConnections,
    ),
    counter(
      'tokenwell_fast_port_caps_reached_total',
      'Times that a cap of the fast path was reached, on any port.',
      byLabel('cap', counts.capsReached),
    ),
  ];
}
