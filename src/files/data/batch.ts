import { hasCode } from '../../base/errors.js';
import { KiB, MiB } from '../../base/size.js';
import type { Compression } from '../../codec/compression.js';
import {
  COMPRESSORS,
  ExtentKind,
  type FileExtent,
  MAX_COMPRESSED_EXTENT_BYTES,
  MAX_EXTENT_BYTES,
  plainExtent,
} from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { Reservation } from '../../space/reservation.js';
import type { Space } from '../../space/space.js';
import { all, allDone, forEachLimited, fork } from '../../task/concurrency.js';
import { pace } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import { cutAtRows, rowLength } from '../../volume/stripe-map.js';
import type { Inode, InodeState } from '../inode/inode.js';
import type { PendingFile } from '../memory/pending-file.js';
import type { Slab } from '../memory/slabs.js';
import { type Run, takeParts } from './runs.js';

/** Parts below this size are copied together, as one request costs more than the copy. */
const SMALL_PART = 256 * KiB;
const LARGEST_GATHERED = MiB;
const REQUESTS_IN_FLIGHT = 4;

/** Data that has reached the device, and waits to be recorded in the trees. */
export interface WrittenExtent {
  readonly run: Run;
  readonly start: number;
  readonly extent: FileExtent;
  /** Absent for a nodatasum file. */
  readonly sums: Uint8Array | undefined;
}

/** Memory that batches hand on to each other. */
export interface SpareBuffers {
  readonly gathering: Uint8Array[];
  /** Each has room for one compressed extent. */
  readonly compressed: Uint8Array[];
}

/** One write to the volume, and where the checksums of each of its parts go if they are still to be computed. */
interface Request {
  readonly address: number;
  length: number;
  readonly parts: { readonly data: Uint8Array; readonly sums: Uint8Array | undefined }[];
}

/** Dirty data on its way to the device: compressed, given space, written and checksummed. None of that takes a lock. */
export class Batch {
  readonly runs: Run[] = [];
  readonly files = new Set<PendingFile<Inode>>();
  /** The memory that it keeps from reuse. */
  readonly memory: { slab: Slab; length: number }[] = [];
  readonly reservation: Reservation;
  readonly extents: WrittenExtent[] = [];
  private readonly requests: Request[] = [];
  /** Where its compressed extents wait to be written. */
  private readonly outputs: Uint8Array[] = [];
  /** Whether some of its data has no checksums. */
  private unsummed = false;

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
    yield* delayedAllocation.submitOrdered(
      () => this.compress(),
      () => this.allocate(),
    );
    yield* submission.submit(() =>
      forEachLimited(this.requests, REQUESTS_IN_FLIGHT, (request) => this.submit(request)),
    );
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
    const { sectorSize, checksum } = this.state.superblock;
    const options = { compression: { name, level }, sectorSize, force: true, checksum: checksum.name };
    run.encoded = yield* this.state.services.queues.pool.compress(run.parts[0], options, this.outputFor(run));
  }

  /** New memory for each extent of a large file would cost page faults, and a full garbage collection every 30 MiB. */
  private outputFor({ start, end }: Run): Uint8Array | undefined {
    if (end - start < MAX_COMPRESSED_EXTENT_BYTES) return undefined;
    const output = this.spare.compressed.pop() ?? new Uint8Array(MAX_COMPRESSED_EXTENT_BYTES);
    this.outputs.push(output);
    return output;
  }

  private *allocate(): Task<void> {
    const { allocator, groups, generation } = this.space;
    for (const run of this.runs) {
      if (run.target !== 0) {
        this.add(
          run,
          run.start,
          plainExtent(generation, ExtentKind.REGULAR, run.target, run.end - run.start),
          run.parts,
        );
        continue;
      }
      if (yield* this.allocateCompressed(run)) continue;
      for (let start = run.start; start < run.end;) {
        const range = yield* allocator.allocateData(groups.data, Math.min(run.end - start, MAX_EXTENT_BYTES));
        const length = range.end - range.start;
        this.reservation.add(-length, 0);
        const known = length === run.end - run.start && !run.encoded?.compressed ? run.encoded?.checksums : undefined;
        this.add(
          run,
          start,
          plainExtent(generation, ExtentKind.REGULAR, range.start, length),
          takeParts(run.parts, length),
          known,
        );
        start += length;
      }
    }
  }

  /** A compressed extent must lie in one piece. Where no piece is large enough, the data is stored as it is. */
  private *allocateCompressed(run: Run): Task<boolean> {
    const { allocator, groups, generation } = this.space;
    const compressed = run.encoded?.compressed;
    if (!compressed) return false;
    try {
      const { start: address } = yield* allocator.allocateData(groups.data, compressed.length, compressed.length);
      const extent = plainExtent(generation, ExtentKind.REGULAR, address, run.end - run.start);
      extent.compression = COMPRESSORS.indexOf(run.compression?.name);
      extent.diskBytes = compressed.length;
      this.reservation.add(-extent.length, 0);
      this.add(run, run.start, extent, [compressed], run.encoded?.checksums);
      return true;
    } catch (error) {
      if (hasCode(error, 'ENOSPC')) return false;
      throw error;
    }
  }

  private add(run: Run, start: number, extent: FileExtent, parts: readonly Uint8Array[], knownSums?: Uint8Array): void {
    const { sectorSize, checksum } = this.state.superblock;
    const sumBytes = (dataBytes: number): number => (dataBytes / sectorSize) * checksum.size;
    const summed = !run.file.inode.has(InodeFlag.NODATASUM);
    const sums = summed ? (knownSums ?? new Uint8Array(sumBytes(extent.diskBytes))) : undefined;
    this.unsummed ||= !summed;
    this.extents.push({ run, start, extent, sums });
    // With parity, the ends of neighbouring parts are gathered into whole rows, which are written without reading.
    const chunk = this.space.store.volume.chunks.require(extent.address);
    const hasParity = chunk.profile.parity > 0;
    const small = hasParity ? Math.max(SMALL_PART, rowLength(chunk)) : SMALL_PART;
    let done = 0;
    for (const data of hasParity ? cutAtRows(chunk, extent.address, parts) : parts) {
      const address = extent.address + done;
      const part = { data, sums: knownSums ? undefined : sums?.subarray(sumBytes(done), sumBytes(done + data.length)) };
      const last = this.requests.at(-1);
      const gathers = last && data.length < small && last.parts[0].data.length < small;
      if (gathers && last.address + last.length === address && last.length + data.length <= LARGEST_GATHERED) {
        last.parts.push(part);
        last.length += data.length;
      } else this.requests.push({ address, length: data.length, parts: [part] });
      done += data.length;
    }
  }

  /** The checksums are computed while the write is in flight. */
  private *submit(request: Request): Task<void> {
    const { parts, address, length } = request;
    const { queues } = this.state.services;
    yield* pace();
    const buffer = parts.length > 1 ? (this.spare.gathering.pop() ?? new Uint8Array(LARGEST_GATHERED)) : undefined;
    if (buffer) parts.reduce((at, { data }) => (buffer.set(data, at), at + data.length), 0);
    const { volume } = this.space.store;
    const data = buffer?.subarray(0, length) ?? parts[0].data;
    const writing = fork(this.unsummed ? volume.writeUnsummed(data, address) : volume.write(data, address));
    yield* all([writing, queues.checksums.submit(() => this.digest(request))]);
    if (buffer) this.spare.gathering.push(buffer);
  }

  private *digest({ parts }: Request): Task<void> {
    const { sectorSize, checksum } = this.state.superblock;
    const away: Task<void>[] = [];
    for (const { data, sums } of parts) {
      if (!sums) continue;
      // CRC32C is so fast that copying the data to a worker would take nearly as long.
      if (checksum.name === 'crc32c') checksum.digestBlocks(data, sectorSize, sums, 0);
      else away.push(this.digestOnWorkers(data, sums));
    }
    if (away.length > 0) yield* allDone(away);
  }

  private *digestOnWorkers(data: Uint8Array, sums: Uint8Array): Task<void> {
    const { sectorSize, checksum } = this.state.superblock;
    sums.set(yield* this.state.services.queues.pool.checksum(data, { checksum: checksum.name, blockSize: sectorSize }));
  }
}
