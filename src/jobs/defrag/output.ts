import { allFinished } from '../../base/promises.js';
import { type Range, rangeBytes } from '../../base/range-list.js';
import type { Compression } from '../../codec/compression.js';
import { checksumCursor, DataVerifier, loadChecksums } from '../../files/data/verified-read.js';
import type { Writer } from '../../files/state.js';
import { COMPRESSORS, MAX_COMPRESSED_EXTENT_BYTES, MAX_EXTENT_BYTES } from '../../format/file-extent.js';
import type { DataTransfer } from '../../procedures/relocation/data-transfer.js';
import type { DataUse } from '../../procedures/relocation/data-uses.js';
import type { NewExtent } from '../../procedures/relocation/moves.js';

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
  async write({ slices, compression, longest }: Output): Promise<void> {
    const queue = new SliceQueue(slices);
    if (compression || slices.some(({ use }) => use.compression !== 0)) return this.recode(queue, compression);
    while (queue.left > 0) {
      const { start: address, end } = await this.transfer.allocate(Math.min(queue.left, longest));
      const taken = queue.take(end - address);
      this.point(taken, this.add(address, end - address, end - address, 0), 0);
      let to = address;
      for (const { use, start, end } of taken) {
        this.transfer.spans.push({ from: use.record.address + start, to, length: end - start });
        to += end - start;
      }
    }
  }

  private async recode(queue: SliceQueue, compression: Output['compression']): Promise<void> {
    const { writer, transfer } = this;
    const { superblock, services } = writer.state;
    const { sectorSize, checksum } = superblock;
    const { pool } = services.queues;
    const options = compression && {
      compression: { name: compression.name, level: compression.level },
      force: compression.force,
      sectorSize,
    };
    let plain: NewExtent | undefined;
    while (queue.left > 0) {
      const units = Array.from({ length: UNITS_AT_ONCE }, () => queue.take(MAX_COMPRESSED_EXTENT_BYTES)).filter(
        ({ length }) => length > 0,
      );
      const stored: { data: Uint8Array; compressed: Uint8Array | undefined }[] = [];
      const encode = async (unit: Slice[], index: number): Promise<void> => {
        const data = new Uint8Array(rangeBytes(unit));
        await this.read(unit, data);
        stored[index] = { data, compressed: options && (await pool.compress(data, options)).compressed };
      };
      await writer.unlocked(allFinished(units.map(encode)));

      const writes: { bytes: Uint8Array; address: number }[] = [];
      for (const [index, { data, compressed }] of stored.entries()) {
        if (compressed) {
          const { start: address } = await transfer.allocate(compressed.length, compressed.length);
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
          const { start: address, end } = await transfer.allocate(rest.left);
          if (!plain || !this.continues(plain, address, end)) plain = this.add(address, 0, 0, 0);
          writes.push({ bytes: data.subarray(-rest.left).subarray(0, end - address), address });
          this.point(rest.take(end - address), plain, plain.diskBytes);
          plain.ramBytes = plain.diskBytes = end - plain.address;
        }
      }
      const store = async ({ bytes, address }: (typeof writes)[number]): Promise<void> => {
        transfer.checksums.push({
          address,
          sums: await pool.checksum(bytes, { checksum: checksum.name, blockSize: sectorSize }),
        });
        await writer.space.store.volume.write(bytes, address);
      };
      await writer.unlocked(allFinished(writes.map(store)));
      await services.pacer.pace();
    }
  }

  private continues({ address, diskBytes }: NewExtent, start: number, end: number): boolean {
    return (
      address + diskBytes === start &&
      end - address <= MAX_EXTENT_BYTES &&
      this.writer.space.groups.holding(start, end).start <= address
    );
  }

  /** Only a file with checksums is ever compressed, so these slices have them. */
  private async read(slices: readonly Slice[], into: Uint8Array): Promise<void> {
    const { forest, superblock, services } = this.writer.state;
    const checksums = await checksumCursor(forest);
    const readStored = async (bytes: Uint8Array, address: number): Promise<void> =>
      forest.store.volume.read(
        bytes,
        address,
        new DataVerifier(superblock, address, await loadChecksums(checksums, address, bytes.length)),
      );
    const decoded = new Map<DataUse, Uint8Array>();
    let at = 0;
    for (const { use, start, end } of slices) {
      const target = into.subarray(at, (at += end - start));
      const compressor = COMPRESSORS[use.compression];
      if (!compressor) {
        await readStored(target, use.record.address + start);
        continue;
      }
      let data = decoded.get(use);
      if (!data) {
        const stored = new Uint8Array(use.record.length);
        await readStored(stored, use.record.address);
        decoded.set(
          use,
          (data = await services.queues.pool.decompress(stored, {
            compressor,
            sectorSize: superblock.sectorSize,
            length: use.ramBytes,
          })),
        );
      }
      target.set(data.subarray(start, end));
    }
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
