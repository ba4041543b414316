import { NO_BYTES } from '../../../base/bytes.js';
import { MiB } from '../../../base/size.js';
import { type Allocate, ExtentWriter } from '../../../files/data/extent-writer.js';
import type { Writer } from '../../../files/state.js';
import { all, fork } from '../../../task/concurrency.js';
import type { Future } from '../../../task/future.js';
import type { Task } from '../../../task/task.js';
import type { ImportAllocator } from './allocator.js';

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
  private readonly gathering: Uint8Array[] = [];
  private out?: ExtentWriter;

  constructor(private readonly room: ImportAllocator) {}

  /** Memory for the next batch, once the device is done with it. */
  *take(): Task<BatchMemory> {
    const memory = (this.memories[this.turn++ % BUFFERS] ??= { bytes: new Uint8Array(BUFFER_BYTES), writes: [] });
    yield* all(memory.writes.splice(0));
    return memory;
  }

  /** Gives what places the pieces in this memory. */
  begin(writer: Writer, memory: BatchMemory): ExtentWriter {
    const allocate: Allocate = (length, least) => this.room.allocate(writer, length, least);
    this.memory = memory;
    return (this.out = new ExtentWriter(writer.state, writer.space, allocate, this.gathering));
  }

  /** Starts to write what has been placed. */
  submit(): void {
    if (this.out) this.memory.writes.push(fork(this.out.write()));
  }

  /** Ends once all that was placed is on the device. */
  *drain(): Task<void> {
    this.submit();
    yield* all(this.memories.flatMap(({ writes }) => writes.splice(0)));
  }
}
