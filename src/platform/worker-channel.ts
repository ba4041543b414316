/** Sends a message to another thread, which takes over the buffers in `transfer`. */
export type Post = (message: unknown, transfer: ArrayBuffer[]) => void;

/** A worker, as the thread that started it sees it. */
export interface WorkerChannel {
  post: Post;
  /** Blocks for at most so long, until `onMessage` has had a message. Tells whether it has. Not on every platform. */
  receive?(milliseconds: number): boolean;
  /** Whether the process must wait for this worker. It must at first. */
  keepAlive(keep: boolean): void;
  /** Ends the worker. Never rejects. */
  stop(): Promise<void>;
}

/**
 * Starts the pool's worker, or throws if the host has none. `onDeath` may be called more than once. Only a worker that
 * is to run a user's module needs `withEnvironment`: a copy of the environment variables.
 */
export type StartWorker = (
  onMessage: (message: unknown) => void,
  onDeath: (cause: unknown) => void,
  withEnvironment?: boolean,
) => WorkerChannel;

/** Inside a worker: listens to the thread that started it, and gives the way to answer. */
export type ConnectToParent = (onMessage: (message: unknown) => void) => Post;
