// Apart from the stores, so that the table of settings can show them without loading a Redis client.

/** At about 160 bytes a counter, a full memory store stays under 200 MB. */
export const DEFAULT_MAX_KEYS = 1_000_000;
/** A crash forgets at most this much counting. */
export const DEFAULT_SAVE_INTERVAL_MS = 5000;
/** Long enough for a pause in Redis or in this process not to pass for an outage. */
export const DEFAULT_TIMEOUT_MS = 500;
