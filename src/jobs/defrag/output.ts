import { type Range, rangeBytes } from '../../base/range-list.js';
import type { Compression } from '../../codec/compression.js';
import { checksumCursor, DataVerifier, loadChecksums } from '../../files/data/verified-read.js';
import type { Writer } from '../../files/state.js';
import { COMPRESSORS, MAX_COMPRESSED_EXTENT_BYTES, MAX_EXTENT_BYTES } from '../../format/file-extent.js';
import type { DataTransfer } from '../../procedures/relocation/data-transfer.js';
import type { DataUse } from '../../procedures/relocation/data-uses.js';
import type { NewExtent } from '../../procedures/relocation/moves.js';
import { all } from '../../task/concurrency.js';
import { pace } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { Cursor } from '../../tree/cursor.js';

/** Enough to keep the workers busy, in 4 MiB. */
const UNITS_AT_ONCE = 32;

/** A range of an old extent, once that is decompressed. */
export interface Slice extends Range {
  readonly use: DataUse;
}

/** Data that is to lie together. */
export interface Output {
  readonly slices: readonly Slice[];
  readonly compression: (Compression & { readonly force?: boolean }) | undefined;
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

  constructor(
    private readonly writer: Writer,
    private readonly transfer: DataTransfer,
  ) {}

  /** Data that is plain and stays so is left for the transfer to copy, with its checksums. */
  *write({ slices, compression, longest }: Output): Task<void> {
    const queue = new SliceQueue(slices);
    if (compression || slices.some(({ use }) => use.compression !== 0)) return yield* this.recode(queue, compression);
    while (queue.left > 0) {
      const { start: address, end } = yield* this.transfer.allocate(Math.min(queue.left, longest));
      const taken = queue.take(end - address);
      this.point(taken, this.add(address, end - address, end - address, 0), 0);
      let to = address;
      for (const { use, start, end } of taken) {
        this.transfer.spans.push({ from: use.record.address + start, to, length: end - start });
        to += end - start;
      }
    }
  }

  private *recode(queue: SliceQueue, compression: Output['compression']): Task<void> {
    const { writer, transfer } = this;
    let plain: NewExtent | undefined;
    while (queue.left > 0) {
      const units = Array.from({ length: UNITS_AT_ONCE }, () => queue.take(MAX_COMPRESSED_EXTENT_BYTES)).filter(
        ({ length }) => length > 0,
      );
      const stored = yield* writer.unlocked(all(units.map((unit) => this.encode(unit, compression))));

      const writes: { bytes: Uint8Array; address: number }[] = [];
      for (const [index, { data, compressed }] of stored.entries()) {
        if (compressed) {
          const { start: address } = yield* transfer.allocate(compressed.length, compressed.length);
          this.point(
            units[index],
            this.add(address, compressed.length, data.length, COMPRESSORS.indexOf(compression?.name)),
            0,
          );
          writes.push({ bytes: compressed, address });
          plain = undefined;
          continue;
        }
        for (const rest = new SliceQueue(units[index]); rest.left > 0;) {
          const { start: address, end } = yield* transfer.allocate(rest.left);
          if (!plain || !this.continues(plain, address, end)) plain = this.add(address, 0, 0, 0);
          writes.push({ bytes: data.subarray(-rest.left).subarray(0, end - address), address });
          this.point(rest.take(end - address), plain, plain.diskBytes);
          plain.ramBytes = plain.diskBytes = end - plain.address;
        }
      }
      yield* writer.unlocked(all(writes.map(({ bytes, address }) => this.store(bytes, address))));
      yield* pace();
    }
  }

  private *encode(
    unit: readonly Slice[],
    compression: Output['compression'],
  ): Task<{ data: Uint8Array; compressed?: Uint8Array }> {
    const { superblock, services } = this.writer.state;
    const data = new Uint8Array(rangeBytes(unit));
    yield* this.read(unit, data);
    if (!compression) return { data };
    const { name, level, force } = compression;
    const options = { compression: { name, level }, force, sectorSize: superblock.sectorSize };
    return { data, compressed: (yield* services.queues.pool.compress(data, options)).compressed };
  }

  private *store(bytes: Uint8Array, address: number): Task<void> {
    const { forest, superblock, services } = this.writer.state;
    const options = { checksum: superblock.checksum.name, blockSize: superblock.sectorSize };
    this.transfer.checksums.push({ address, sums: yield* services.queues.pool.checksum(bytes, options) });
    yield* forest.store.volume.write(bytes, address);
  }

  private continues({ address, diskBytes }: NewExtent, start: number, end: number): boolean {
    return (
      address + diskBytes === start &&
      end - address <= MAX_EXTENT_BYTES &&
      this.writer.space.groups.holding(start, end).start <= address
    );
  }

  /** Only a file with checksums is ever compressed, so these slices have them. */
  private *read(slices: readonly Slice[], into: Uint8Array): Task<void> {
    const { forest, superblock, services } = this.writer.state;
    const checksums = yield* checksumCursor(forest);
    const decoded = new Map<DataUse, Uint8Array>();
    let at = 0;
    for (const { use, start, end } of slices) {
      const target = into.subarray(at, (at += end - start));
      const compressor = COMPRESSORS[use.compression];
      if (!compressor) {
        yield* this.readStored(checksums, target, use.record.address + start);
        continue;
      }
      let data = decoded.get(use);
      if (!data) {
        const stored = new Uint8Array(use.record.length);
        yield* this.readStored(checksums, stored, use.record.address);
        decoded.set(
          use,
          (data = yield* services.queues.pool.decompress(stored, {
            compressor,
            sectorSize: superblock.sectorSize,
            length: use.ramBytes,
          })),
        );
      }
      target.set(data.subarray(start, end));
    }
  }

  private *readStored(checksums: Cursor, into: Uint8Array, address: number): Task<void> {
    const { forest, superblock } = this.writer.state;
    const sums = yield* loadChecksums(checksums, address, into.length);
    yield* forest.store.volume.read(into, address, new DataVerifier(superblock, address, sums));
  }

  private add(address: number, diskBytes: number, ramBytes: number, compression: number): NewExtent {
    const extent = { address, diskBytes, ramBytes, compression };
    this.extents.push(extent);
    return extent;
  }

  private point(slices: readonly Slice[], to: NewExtent, offset: number): void {
    for (const slice of slices) {
      this.transfer.moves.add(slice.use.record.address, slice, to, offset);
      offset += slice.end - slice.start;
    }
  }
}
