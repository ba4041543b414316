// Apart from the protocol, whose declarations need the DOM's types. A program for Node alone has none of those.

/** One end of a `MessageChannel`: Node's or the web's. @public */
export interface ThreadPort {
  /** Sends a message to the other end. */
  postMessage(message: unknown): void;
  /** Closes both ends. */
  close(): void;
}
