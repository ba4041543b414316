import { alignDown, alignUp, MiB } from '../../base/size.js';
import { ExtentKind, type FileExtent, plainExtent } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import type { Hold } from '../../space/holds.js';
import { all, forEachLimited, fork } from '../../task/concurrency.js';
import type { Future } from '../../task/future.js';
import type { InFlight } from '../../task/locks.js';
import { pace } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import { Cursor } from '../../tree/cursor.js';
import type { Inode, InodeState } from '../inode/inode.js';
import { type PendingFile, segmentBytes } from '../memory/pending-file.js';
import { forEachExtent, holdsData, type PlacedExtent } from './extents.js';
import { inlineDataAt } from './inline.js';
import { checksumsForRead, decodeStored, readVerified } from './verified-read.js';

/** Small enough that one piece is verified while the next ones are read. */
const LARGEST_READ = 2 * MiB;
const PLAIN_READS_IN_FLIGHT = 4;
/** Enough to keep every worker decoding. */
const COMPRESSED_READS_IN_FLIGHT = 64;
const COMPRESSED_BYTES_IN_FLIGHT = 8 * MiB;
/** Compressed extents that follow each other on the device are read together, up to this size. */
const LARGEST_COMPRESSED_READ = MiB;

/** Whole sectors to read, of which `count` bytes, after decoding and from `skip` on, belong at `at` in the result. */
interface Piece {
  readonly address: number;
  length: number;
  readonly skip: number;
  count: number;
  readonly at: number;
  readonly compressed: FileExtent | undefined;
  /** Set if it consists of compressed extents that are wanted whole, and so are decoded straight into the result. */
  readonly whole: FileExtent[] | undefined;
  decoded: Future<Uint8Array> | undefined;
  sums: Uint8Array | undefined;
}

/**
 * A read of file data in two steps. Under the tree lock it takes all that is in memory, and notes where the rest lies.
 * Then `run`, which must follow and needs no lock, fetches that; until it ends, those extents are not reused.
 */
export class ReadPlan {
  private readonly pieces: Piece[] = [];
  private readonly state: InodeState;
  /** For compressed bytes. New memory costs more than reading into it does. */
  private spare: Uint8Array[] | undefined = undefined;
  private hold: Hold | undefined = undefined;
  private cohort: InFlight | undefined = undefined;

  private constructor(
    private readonly inode: Inode,
    private readonly into: Uint8Array,
    private readonly start: number,
  ) {
    this.state = inode.subvolume.state;
  }

  /** Plans to fill `into` from `start`, whatever the file's size. Gives nothing if that is already done. */
  static *make(inode: Inode, into: Uint8Array, start: number): Task<ReadPlan | undefined> {
    const plan = new ReadPlan(inode, into, start);
    const pending = inode.subvolume.pending.get(inode.id);
    yield* pending ? plan.addPending(pending) : plan.addStored(start, start + into.length);
    return plan.pieces.length === 0 ? undefined : yield* plan.prepare();
  }

  /** Plans to fill `into` with the sectors of one of the file's extents, as they are stored. */
  static *makeStored(inode: Inode, into: Uint8Array, address: number): Task<ReadPlan> {
    const plan = new ReadPlan(inode, into, 0);
    const { length } = into;
    plan.addPlain({ start: 0, end: length, extent: plainExtent(0, ExtentKind.REGULAR, address, length) }, 0, length);
    return yield* plan.prepare();
  }

  private *prepare(): Task<ReadPlan> {
    const { state } = this;
    for (const piece of this.inode.has(InodeFlag.NODATASUM) ? [] : this.pieces) {
      if (!piece.decoded) piece.sums = yield* checksumsForRead(state, piece.address, piece.length);
    }
    this.hold = state.services.holds.take();
    this.cohort = state.services.holds.reads.enter();
    return this;
  }

  *run(): Task<void> {
    const { pieces } = this;
    try {
      if (pieces.length === 1) return yield* this.fetch(pieces[0]);
      const largest = pieces.reduce((most, { compressed, length }) => Math.max(most, compressed ? length : 0), 0);
      const lanes = largest
        ? Math.min(COMPRESSED_READS_IN_FLIGHT, Math.ceil(COMPRESSED_BYTES_IN_FLIGHT / largest))
        : PLAIN_READS_IN_FLIGHT;
      yield* forEachLimited(pieces, lanes, (piece) => this.fetchPaced(piece));
    } finally {
      this.release();
    }
  }

  /** Where it reads, if one read of whole sectors fills all of the result. */
  get onlyRead(): Readonly<Pick<Piece, 'address' | 'length' | 'sums'>> | undefined {
    const [piece] = this.pieces;
    return !piece.compressed && piece.count === this.into.length && piece.length === piece.count ? piece : undefined;
  }

  /** Takes the place of `run`, for a caller that has done the read itself. */
  release(): void {
    if (this.hold) this.state.services.holds.release(this.hold);
    this.cohort?.leave();
  }

  private *addPending({ segments }: PendingFile<Inode>): Task<void> {
    const { into, start } = this;
    const end = start + into.length;
    let position = start;
    for (const segment of segments.overlapping(start, end)) {
      if (segment.start > position) yield* this.addStored(position, segment.start);
      const from = Math.max(segment.start, start);
      position = Math.min(segment.end, end);
      into.set(segmentBytes(segment, from, position), from - start);
    }
    if (position < end) yield* this.addStored(position, end);
  }

  private *addStored(start: number, end: number): Task<void> {
    const { into } = this;
    const cursor = new Cursor(this.inode.subvolume.tree);
    let position = start;
    yield* forEachExtent(cursor, this.inode.id, start, end, (placed) => {
      if (!holdsData(placed.extent)) return;
      const from = Math.max(placed.start, position);
      if (from > position) into.fill(0, position - this.start, from - this.start);
      position = Math.min(placed.end, end);
      if (placed.extent.kind === ExtentKind.INLINE) {
        const data = inlineDataAt(cursor);
        into.set(position - from === data.length ? data : data.subarray(from, position), from - this.start);
      } else if (placed.extent.compression !== 0) this.addCompressed(placed, from, position);
      else this.addPlain(placed, from, position);
    });

    if (position < end) into.fill(0, position - this.start, end - this.start);
  }

  private addCompressed({ start, extent }: PlacedExtent, from: number, to: number): void {
    const { address, diskBytes: length } = extent;
    const [skip, count, at] = [extent.offset + (from - start), to - from, from - this.start];
    const decoded = this.state.decoded.find(extent);
    const whole = count === extent.ramBytes && !decoded ? [extent] : undefined;
    const last = this.pieces.at(-1);
    const joins = whole && last?.whole && last.at + last.count === at && last.address + last.length === address;
    if (joins && last.length + length <= LARGEST_COMPRESSED_READ) {
      last.whole.push(extent);
      last.length += length;
      last.count += count;
    } else this.pieces.push({ address, length, skip, count, at, compressed: extent, whole, decoded, sums: undefined });
  }

  private addPlain({ start, extent }: PlacedExtent, from: number, to: number): void {
    const { sectorSize } = this.state.superblock;
    const shift = extent.address + extent.offset - start;
    while (from < to) {
      // The ragged ends of a long read are pieces of their own, so that the middle goes straight into the result.
      let stop = Math.min(to, from + LARGEST_READ);
      if (stop - from > 16 * sectorSize)
        stop = from % sectorSize ? alignUp(from, sectorSize) : alignDown(stop, sectorSize);
      const first = alignDown(from, sectorSize);
      const length = alignUp(stop, sectorSize) - first;
      const at = from - this.start;
      const last = this.pieces.at(-1);
      const joins = last && !last.compressed && last.count === last.length && length === stop - from;
      if (
        joins &&
        last.at + last.count === at &&
        last.address + last.length === first + shift &&
        last.length + length <= LARGEST_READ
      ) {
        last.count = last.length += length;
      } else {
        const [address, skip, count] = [first + shift, from - first, stop - from];
        this.pieces.push({
          address,
          length,
          skip,
          count,
          at,
          compressed: undefined,
          whole: undefined,
          decoded: undefined,
          sums: undefined,
        });
      }
      from = stop;
    }
  }

  private *fetchPaced(piece: Piece): Task<void> {
    yield* pace();
    yield* this.fetch(piece);
  }

  private fetch(piece: Piece): Task<void> {
    const { into } = this;
    const { compressed, whole, count, at } = piece;
    if (whole) return this.fetchWhole(piece, whole);
    if (compressed || count !== piece.length) return this.fetchAndCopy(piece);
    return this.readSectors(piece, count === into.length ? into : into.subarray(at, at + count));
  }

  private *fetchAndCopy(piece: Piece): Task<void> {
    const { into } = this;
    const { compressed, skip, count, at } = piece;
    let data: Uint8Array;
    if (compressed)
      data = yield* piece.decoded ?? this.state.decoded.find(compressed) ?? this.decode(piece, compressed);
    else yield* this.readSectors(piece, (data = new Uint8Array(piece.length)));
    into.set(data.subarray(skip, skip + count), at);
  }

  private *fetchWhole(piece: Piece, extents: readonly FileExtent[]): Task<void> {
    const spare = (this.spare ??= []);
    let buffer = spare.pop();
    // Rounded up, so that it serves the next piece too.
    if (!buffer || buffer.length < piece.length) buffer = new Uint8Array(2 ** Math.ceil(Math.log2(piece.length)));
    const stored = buffer.subarray(0, piece.length);
    yield* this.readSectors(piece, stored);
    let { at } = piece;
    yield* all(
      extents.map((extent) => {
        const from = extent.address - piece.address;
        const output = this.into.subarray(at, (at += extent.ramBytes));
        return decodeStored(this.state, extent, stored.subarray(from, from + extent.diskBytes), output);
      }),
    );
    spare.push(buffer);
  }

  private readSectors({ address, sums }: Piece, into: Uint8Array): Task<void> {
    return readVerified(this.state.forest.store.volume, into, address, sums);
  }

  private decode(piece: Piece, extent: FileExtent): Task<Uint8Array> {
    const data = fork(this.readAndDecompress(piece, extent));
    this.state.decoded.keep(extent, data);
    return data;
  }

  private *readAndDecompress(piece: Piece, extent: FileExtent): Task<Uint8Array> {
    const stored = new Uint8Array(piece.length);
    yield* this.readSectors(piece, stored);
    return yield* decodeStored(this.state, extent, stored);
  }
}

/** Reads file data for a writer, whatever the file's size. Readers go on while it waits for the device. */
export function* readForWriter(
  writer: Turn<InodeState>,
  inode: Inode,
  start: number,
  length: number,
): Task<Uint8Array> {
  const data = new Uint8Array(length);
  const plan = yield* ReadPlan.make(inode, data, start);
  if (plan) yield* writer.unlocked(plan.run());
  return data;
}
