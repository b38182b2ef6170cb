/** One proxy's report on one key, or the same again with nothing used. */
export interface ShareAsk {
  readonly client: string;
  /** Absent until it has been measured. */
  readonly demandPerSecond?: number | undefined;
  /** Present in a report: what the proxy admitted since its last one. */
  readonly used?: number | undefined;
  /** Present when the proxy leaves: how much longer it will go on spending. */
  readonly leavesInMs?: number | undefined;
}

export interface Share {
  readonly perSecond: number;
  /** Its fair rate, which is more than `perSecond` while others have yet to give way. */
  readonly duePerSecond: number;
  readonly burst: number;
  /** Its part of what the long limits have left: all that it may spend if the store fails. */
  readonly headroom: number;
  /** Some other proxy's share is now well off its due. */
  readonly othersShouldAsk: boolean;
  /** In the roster, with one that stands for the callers that are not proxies. */
  readonly clients: number;
}
