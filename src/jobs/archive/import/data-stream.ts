import { NO_BYTES } from '../../../base/bytes.js';
import { MiB } from '../../../base/size.js';
import { all, fork } from '../../../task/concurrency.js';
import type { Future } from '../../../task/future.js';
import type { Task } from '../../../task/task.js';
import type { Volume } from '../../../volume/volume.js';

const BUFFER_BYTES = 8 * MiB;
/** One being filled, one being stored, and the rest on their way to the device. */
const BUFFERS = 4;

/** The memory of one batch, and the writes that are using it. */
export interface BatchMemory {
  readonly bytes: Uint8Array;
  readonly writes: Future<void>[];
}

/** Writes the file data of batches in the background, out of the buffers that it was read into. */
export class DataStream {
  private readonly memories: BatchMemory[] = [];
  private turn = 0;
  private memory: BatchMemory = { bytes: NO_BYTES, writes: [] };
  /** The bytes that have neighbouring addresses and wait to be one request. */
  private start = 0;
  private end = 0;
  private address = 0;

  constructor(private readonly volume: Volume) {}

  /** Memory for the next batch, once the device is done with it. */
  *take(): Task<BatchMemory> {
    const memory = (this.memories[this.turn++ % BUFFERS] ??= { bytes: new Uint8Array(BUFFER_BYTES), writes: [] });
    yield* all(memory.writes.splice(0));
    return memory;
  }

  /** The writes that follow are for the pieces in this memory, in their order. */
  begin(memory: BatchMemory): void {
    this.memory = memory;
    this.start = this.end = 0;
  }

  /** What is stored of a piece is never longer than it, so it can move up to the last without harm to the next. */
  write(data: Uint8Array, address: number): void {
    const { bytes } = this.memory;
    if (address !== this.address + (this.end - this.start)) {
      this.submit();
      this.address = address;
    }
    if (data.buffer !== bytes.buffer) bytes.set(data, this.end);
    else if (data.byteOffset !== this.end) bytes.copyWithin(this.end, data.byteOffset, data.byteOffset + data.length);
    this.end += data.length;
  }

  submit(): void {
    const { start, end, memory } = this;
    if (start === end) return;
    memory.writes.push(fork(this.volume.write(memory.bytes.subarray(start, end), this.address)));
    this.address += end - start;
    this.start = end;
  }

  /** Ends once all that was written is on the device. */
  *drain(): Task<void> {
    this.submit();
    yield* all(this.memories.flatMap(({ writes }) => writes.splice(0)));
  }
}
