import { NO_BYTES } from '../../../base/bytes.js';
import { allFinished, ignore } from '../../../base/promises.js';
import { MiB } from '../../../base/size.js';
import type { Volume } from '../../../volume/volume.js';

const BUFFER_BYTES = 8 * MiB;
/** One being filled, one being stored, and the rest on their way to the device. */
const BUFFERS = 4;

/** The memory of one batch, and the writes that are using it. */
export interface BatchMemory {
  readonly bytes: Uint8Array;
  readonly writes: Promise<void>[];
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
  async take(): Promise<BatchMemory> {
    const memory = (this.memories[this.turn++ % BUFFERS] ??= { bytes: new Uint8Array(BUFFER_BYTES), writes: [] });
    await allFinished(memory.writes.splice(0));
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
    const writing = this.volume.write(memory.bytes.subarray(start, end), this.address);
    writing.catch(ignore);
    memory.writes.push(writing);
    this.address += end - start;
    this.start = end;
  }

  /** Resolves once all that was written is on the device. */
  drain(): Promise<void> {
    this.submit();
    return allFinished(this.memories.flatMap(({ writes }) => writes.splice(0)));
  }
}
