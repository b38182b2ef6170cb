import { byLabel, counter, gauge, type Metric } from '../telemetry/metric.js';
import type { FastCounts } from './fast/fast-listener.js';

export function fastMetrics({ connections, capsReached }: FastCounts): Metric[] {
  return [
    gauge('tokenwell_fast_port_connections', 'Open connections on the fast port.', connections),
    counter(
      'tokenwell_fast_port_caps_reached_total',
      'Times that a cap of the fast port was reached.',
      byLabel('cap', capsReached),
    ),
  ];
}
