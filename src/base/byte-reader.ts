import { concatBytes, copyOf, NO_BYTES } from './bytes.js';
import { AbortError, BtrfsError, ignore, throwIfAborted } from './errors.js';

/** Takes exact numbers of bytes from a stream of chunks. It is done with a chunk before it asks for the next. */
export class ByteReader {
  /** How many bytes have been taken. */
  position = 0;
  private readonly chunks: AsyncIterator<Uint8Array>;
  private chunk = NO_BYTES;
  private at = 0;

  /** `subject` names the stream in errors. `signal` also ends a wait for a source that has stalled. */
  constructor(
    source: AsyncIterable<Uint8Array>,
    private readonly subject: string,
    private readonly signal?: AbortSignal,
  ) {
    this.chunks = source[Symbol.asyncIterator]();
  }

  /** Fills `into`, or fails because the stream is cut short. */
  read(into: Uint8Array): Promise<void> | void {
    if (into.length > this.chunk.length - this.at) return this.readAcross(into);
    into.set(this.take(into.length));
  }

  /** The next bytes, in a new array. */
  async bytes(length: number): Promise<Uint8Array> {
    const bytes = new Uint8Array(length);
    await this.read(bytes);
    return bytes;
  }

  async skip(length: number): Promise<void> {
    while ((length -= this.take(length).length) > 0) await this.requireMore();
  }

  async atEnd(): Promise<boolean> {
    return this.at === this.chunk.length && !(await this.refill());
  }

  /** The next bytes without taking them; fewer if the stream ends first. */
  async peek(length: number): Promise<Uint8Array> {
    while (this.chunk.length - this.at < length) {
      const held = copyOf(this.chunk, this.at);
      const more = await this.refill();
      if (held.length > 0) this.chunk = concatBytes([held, this.chunk]);
      if (!more) break;
    }
    return this.chunk.subarray(this.at, this.at + length);
  }

  /** All that has not been taken. */
  async *rest(): AsyncGenerator<Uint8Array> {
    while (!(await this.atEnd())) yield this.take(Infinity);
  }

  /** Lets the source go. It does not wait, as the source may have stalled. */
  close(): void {
    this.chunks.return?.().catch(ignore);
  }

  private take(most: number): Uint8Array {
    const bytes = this.chunk.subarray(this.at, this.at + most);
    this.at += bytes.length;
    this.position += bytes.length;
    return bytes;
  }

  private async readAcross(into: Uint8Array): Promise<void> {
    for (let done = 0; ; await this.requireMore()) {
      const bytes = this.take(into.length - done);
      into.set(bytes, done);
      if ((done += bytes.length) === into.length) return;
    }
  }

  private async requireMore(): Promise<void> {
    if (await this.refill()) return;
    throw new BtrfsError('EINVAL', `${this.subject} is cut short: it ends after ${this.position} bytes`);
  }

  private async refill(): Promise<boolean> {
    this.at = 0;
    this.chunk = NO_BYTES;
    while (this.chunk.length === 0) {
      const { done, value } = await this.nextChunk();
      if (done) return false;
      if (!(value instanceof Uint8Array)) {
        throw new BtrfsError('ERR_INVALID_ARG_TYPE', `${this.subject} must come as Uint8Arrays, not as text`);
      }
      this.chunk = value;
    }
    return true;
  }

  private nextChunk(): Promise<IteratorResult<Uint8Array>> {
    const { signal } = this;
    throwIfAborted(signal);
    if (!signal) return this.chunks.next();
    return new Promise((resolve, reject) => {
      const abort = (): void => reject(new AbortError(signal.reason));
      signal.addEventListener('abort', abort);
      void this.chunks
        .next()
        .then(resolve, reject)
        .finally(() => signal.removeEventListener('abort', abort));
    });
  }
}
