/** What a platform's streams need of an open file. */
export interface StreamedFile {
  readonly fd: number;
  read(buffer: Uint8Array, offset: number, length: number, position?: number): Promise<{ bytesRead: number }>;
  write(buffer: Uint8Array, offset: number, length: number, position?: number): Promise<{ bytesWritten: number }>;
  writev(buffers: Uint8Array[], position?: number): Promise<{ bytesWritten: number }>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** Keeps a file open for a stream, until the result is called. `stop` is called when a close waits for that. */
export type UseFile = (stop: () => void) => () => void;

/** The options of Node's file streams that every platform knows. */
export interface StreamOptions {
  start?: number;
  end?: number;
  autoClose?: boolean;
  signal?: AbortSignal;
}

/** The lines of a file. */
export interface Lines extends AsyncIterable<string> {
  close(): void;
}

/** The constructors of Node's file streams, which set up the object that they are called on. */
export type HostStreams = Record<'ReadStream' | 'WriteStream', (this: object, path: unknown, options: object) => void>;

/** What is used of `node:stream/iter`. */
export type StreamIter = Record<'pull' | 'pullSync', (source: unknown, ...transforms: unknown[]) => unknown>;
