import type { Compression } from '../../codec/compression.js';
import { MAX_COMPRESSED_EXTENT_BYTES } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { Reservation } from '../../space/reservation.js';
import type { Space } from '../../space/space.js';
import { allDone } from '../../task/concurrency.js';
import type { Task } from '../../task/task.js';
import type { Inode, InodeState } from '../inode/inode.js';
import type { PendingFile } from '../memory/pending-file.js';
import type { Slab } from '../memory/slabs.js';
import { type Allocate, allocateReserved, encodeSectors, ExtentWriter, type NewData } from './extent-writer.js';
import type { Run } from './runs.js';

/** Data that has reached the device, and waits to be recorded in the trees. */
export interface WrittenExtent extends NewData {
  readonly run: Run;
  readonly start: number;
}

/** Memory that batches hand on to each other. */
export interface SpareBuffers {
  readonly gathering: Uint8Array[];
  /** Each has room for one compressed extent. */
  readonly compressed: Uint8Array[];
}

/** Dirty data on its way to the device: compressed, given space, written and checksummed. None of that takes a lock. */
export class Batch {
  readonly runs: Run[] = [];
  readonly files = new Set<PendingFile<Inode>>();
  /** The memory that it keeps from reuse. */
  readonly memory: { slab: Slab; length: number }[] = [];
  readonly reservation: Reservation;
  readonly extents: WrittenExtent[] = [];
  /** Where its compressed extents wait to be written. */
  private readonly outputs: Uint8Array[] = [];

  constructor(
    private readonly state: InodeState,
    private readonly space: Space,
    private readonly spare: SpareBuffers,
  ) {
    this.reservation = new Reservation(space.groups);
  }

  get compresses(): boolean {
    return this.runs.some((run) => run.compression);
  }

  *write(): Task<void> {
    const { delayedAllocation, submission } = this.state.services.queues;
    const allocate: Allocate = (length, least) => allocateReserved(this.space, this.reservation, length, least);
    const out = new ExtentWriter(this.state, this.space, allocate, this.spare.gathering);
    yield* delayedAllocation.submitOrdered(
      () => this.compress(),
      () => this.place(out),
    );
    yield* submission.submit(() => out.write());
    for (const output of this.outputs) this.spare.compressed.push(output);
  }

  private compress(): Task<void> {
    const { compression: queue } = this.state.services.queues;
    return allDone(
      this.runs.flatMap((run) => {
        const { compression } = run;
        return compression ? [queue.submit(() => this.compressRun(run, compression))] : [];
      }),
    );
  }

  private *compressRun(run: Run, { name, level }: Compression): Task<void> {
    run.encoded = yield* encodeSectors(this.state, run.parts[0], { name, level, force: true }, this.outputFor(run));
  }

  /** New memory for each extent of a large file would cost page faults, and a full garbage collection every 30 MiB. */
  private outputFor({ start, end }: Run): Uint8Array | undefined {
    if (end - start < MAX_COMPRESSED_EXTENT_BYTES) return undefined;
    const output = this.spare.compressed.pop() ?? new Uint8Array(MAX_COMPRESSED_EXTENT_BYTES);
    this.outputs.push(output);
    return output;
  }

  /** Data that finds no room in its compressed form is stored as it is. */
  private *place(out: ExtentWriter): Task<void> {
    for (const run of this.runs) {
      const { compressed, checksums } = run.encoded ?? {};
      const length = run.end - run.start;
      const summed = !run.file.inode.has(InodeFlag.NODATASUM);
      let whole = compressed && (yield* out.placeCompressed(compressed, checksums, length, run.compression));
      if (whole) this.reservation.add(whole.extent.diskBytes - length, 0);
      else if (run.target !== 0) whole = out.placeAt(run.target, run.parts, length, summed);
      const placed = whole
        ? [whole]
        : yield* out.placePlain(run.parts, length, summed, compressed ? undefined : checksums);
      let { start } = run;
      for (const { extent, sums } of placed) {
        this.extents.push({ run, start, extent, sums });
        start += extent.length;
      }
    }
  }
}
