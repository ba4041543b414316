import { concatBytes } from '../../base/bytes.js';
import { MiB } from '../../base/size.js';
import type { ReadPlan } from '../../files/data/read-plan.js';
import { readVerified } from '../../files/data/verified-read.js';
import type { InodeState } from '../../files/inode/inode.js';
import type { Task } from '../../task/task.js';

const LONGEST_RUN = 2 * MiB;

/** The read of a part of the file at `path`. */
export interface FileRead {
  readonly plan: ReadPlan;
  readonly into: Uint8Array;
  readonly path: string;
}

/** Reads that follow each other in the volume and in one buffer, as those of small files that were written in turn do. */
export class ReadRun {
  readonly reads: FileRead[];
  private length: number;

  constructor(
    private readonly state: InodeState,
    first: FileRead,
  ) {
    this.reads = [first];
    this.length = first.into.length;
  }

  /** Adds a read if it goes on where the run ends, and tells whether it did. */
  extend(read: FileRead): boolean {
    const [{ plan, into }] = this.reads;
    const [first, next] = [plan.onlyRead, read.plan.onlyRead];
    if (!first?.sums || !next?.sums || this.length + next.length > LONGEST_RUN) return false;
    if (next.address !== first.address + this.length || read.into.byteOffset !== into.byteOffset + this.length)
      return false;
    this.reads.push(read);
    this.length += next.length;
    return true;
  }

  /** Does all the reads in one request. If it gives false, each plan has yet to run, and so finds the file at fault. */
  *readAtOnce(): Task<boolean> {
    const { reads, state } = this;
    const [{ plan, into }] = reads;
    const address = plan.onlyRead?.address;
    if (reads.length === 1 || address === undefined) return false;
    const sums = concatBytes(reads.map((read) => read.plan.onlyRead?.sums as Uint8Array));
    const all = new Uint8Array(into.buffer, into.byteOffset, this.length);
    try {
      yield* readVerified(state.forest.store.volume, all, address, sums);
    } catch {
      return false;
    }
    for (const read of reads) read.plan.release();
    return true;
  }
}
