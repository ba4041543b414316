// A way for one thread to learn that another has ended, even if that was terminated and could say nothing.

/** What a thread holds for as long as it lives. */
export interface Lifeline {
  /** Post this to the thread that is to follow it, with `transfer`. */
  readonly token: unknown;
  readonly transfer: Transferable[];
  readonly release: () => void;
}

/** The other end of a {@link Lifeline}. */
export interface Follower {
  /** For a blocked thread, which gets no event. It is never true on a host that cannot tell. */
  isCut(): boolean;
  readonly stop: () => void;
}
