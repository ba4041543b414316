import { BtrfsError } from '../../base/errors.js';
import { type Range, rangeBytes } from '../../base/range-list.js';
import { type Attempt, encodeSectors, ExtentWriter, lengthen } from '../../files/data/extent-writer.js';
import { decodeStored, loadChecksums, readVerified } from '../../files/data/verified-read.js';
import type { Writer } from '../../files/state.js';
import { type FileExtent, MAX_COMPRESSED_EXTENT_BYTES } from '../../format/file-extent.js';
import type { DataTransfer } from '../../procedures/relocation/data-transfer.js';
import type { DataUse } from '../../procedures/relocation/data-uses.js';
import type { NewExtent } from '../../procedures/relocation/moves.js';
import { all } from '../../task/concurrency.js';
import type { CompressResult } from '../../task/pool/computations.js';
import type { Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';

/** Enough to keep the workers busy, in 4 MiB. */
const UNITS_AT_ONCE = 32;

/** A range of an old extent, once that is decompressed. */
export interface Slice extends Range {
  readonly use: DataUse;
}

/** Data that is to lie together. */
export interface Output {
  readonly slices: readonly Slice[];
  readonly compression: Attempt | undefined;
  /** No new extent gets longer than this. */
  readonly longest: number;
}

/** Hands out slices from the front, cut to any length. */
class SliceQueue {
  left: number;
  private index = 0;
  private skip = 0;

  constructor(private readonly slices: readonly Slice[]) {
    this.left = rangeBytes(slices);
  }

  take(length: number): Slice[] {
    const taken: Slice[] = [];
    for (length = Math.min(length, this.left), this.left -= length; length > 0;) {
      const { use, start, end } = this.slices[this.index];
      const from = start + this.skip;
      const to = Math.min(end, from + length);
      taken.push({ use, start: from, end: to });
      length -= to - from;
      this.skip = to === end ? 0 : to - start;
      if (to === end) this.index++;
    }
    return taken;
  }
}

/** Gives outputs their new extents. */
export class OutputWriter {
  /** Those that it has made so far. */
  readonly extents: NewExtent[] = [];
  private readonly out: ExtentWriter;

  constructor(
    private readonly writer: Writer,
    private readonly transfer: DataTransfer,
  ) {
    this.out = new ExtentWriter(writer.state, writer.space, (length, least) => transfer.allocate(length, least));
  }

  /** Data that is plain and stays so is left for the transfer to copy, with its checksums. */
  *write({ slices, compression, longest }: Output): Task<void> {
    const queue = new SliceQueue(slices);
    if (compression || slices.some(({ use }) => use.compression !== 0)) return yield* this.recode(queue, compression);
    while (queue.left > 0) {
      const { start: address, end } = yield* this.transfer.allocate(Math.min(queue.left, longest));
      const taken = queue.take(end - address);
      const extent = { address, diskBytes: end - address, ramBytes: end - address, compression: 0 };
      this.extents.push(extent);
      this.point(taken, extent, 0);
      let to = address;
      for (const { use, start, end } of taken) {
        this.transfer.spans.push({ from: use.record.address + start, to, length: end - start });
        to += end - start;
      }
    }
  }

  private *recode(queue: SliceQueue, compression: Output['compression']): Task<void> {
    const { writer, transfer, out } = this;
    let last: FileExtent | undefined;
    while (queue.left > 0) {
      const count = Math.min(UNITS_AT_ONCE, Math.ceil(queue.left / MAX_COMPRESSED_EXTENT_BYTES));
      const units = Array.from({ length: count }, () => queue.take(MAX_COMPRESSED_EXTENT_BYTES));
      const encoded = yield* writer.unlocked(all(units.map((unit) => this.encode(unit, compression))));
      for (const [index, { data, compressed, checksums }] of encoded.entries()) {
        const whole = compressed && (yield* out.placeCompressed(compressed, checksums, data.length, compression));
        if (compressed && !whole) throw new BtrfsError('ENOSPC', 'no free piece is large enough for compressed data');
        const rest = new SliceQueue(units[index]);
        for (const { extent, sums } of whole ? [whole] : yield* out.placePlain([data], data.length, true, checksums)) {
          if (sums) transfer.checksums.push({ address: extent.address, sums });
          if (!last || !lengthen(writer.space, last, extent)) this.extents.push((last = extent));
          this.point(rest.take(extent.length), last, last.length - extent.length);
        }
      }
      yield* writer.unlocked(out.write());
    }
  }

  private *encode(unit: readonly Slice[], attempt: Attempt | undefined): Task<CompressResult & { data: Uint8Array }> {
    const data = new Uint8Array(rangeBytes(unit));
    yield* this.read(unit, data);
    return { data, ...(yield* encodeSectors(this.writer.state, data, attempt)) };
  }

  /** Only a file with checksums is ever compressed, so these slices have them. */
  private *read(slices: readonly Slice[], into: Uint8Array): Task<void> {
    const { state, space } = this.writer;
    const checksums = new Cursor(space.trees.checksum);
    const decoded = new Map<DataUse, Uint8Array>();
    let at = 0;
    for (const { use, start, end } of slices) {
      const target = into.subarray(at, (at += end - start));
      if (use.compression === 0) {
        yield* this.readStored(checksums, target, use.record.address + start);
        continue;
      }
      let data = decoded.get(use);
      if (!data) {
        const stored = new Uint8Array(use.record.length);
        yield* this.readStored(checksums, stored, use.record.address);
        decoded.set(use, (data = yield* decodeStored(state, use, stored)));
      }
      target.set(data.subarray(start, end));
    }
  }

  private *readStored(checksums: Cursor, into: Uint8Array, address: number): Task<void> {
    const sums = yield* loadChecksums(checksums, address, into.length);
    yield* readVerified(this.writer.space.store.volume, into, address, sums);
  }

  private point(slices: readonly Slice[], to: NewExtent, offset: number): void {
    for (const slice of slices) {
      this.transfer.moves.add(slice.use.record.address, slice, to, offset);
      offset += slice.end - slice.start;
    }
  }
}
