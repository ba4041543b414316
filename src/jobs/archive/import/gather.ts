import { isZero } from '../../../base/bytes.js';
import { alignDown, alignUp } from '../../../base/size.js';
import { sha256 } from '../../../codec/checksum/sha256.js';
import { type Attempt, encodeSectors, type Encoding } from '../../../files/data/extent-writer.js';
import { alwaysInline } from '../../../files/data/inline.js';
import { type FileExtent, MAX_COMPRESSED_EXTENT_BYTES } from '../../../format/file-extent.js';
import type { CompressResult } from '../../../task/pool/computations.js';
import { pace } from '../../../task/scheduler.js';
import type { Task } from '../../../task/task.js';
import type { TreeEntry, TreeSource } from '../entry.js';
import { RecentMap } from './recent-map.js';

const PIECE = MAX_COMPRESSED_EXTENT_BYTES;
const BATCH_ENTRIES = 1024;
const REMEMBERED_PIECES = 2 ** 17;

/** A part of an extent. The extent may still be growing. */
export interface Slice {
  readonly extent: FileExtent;
  readonly offset: number;
  readonly length: number;
}

/** What all the pieces with the same bytes have in common. */
export interface Twins {
  /** Where the bytes are stored, once they are. */
  slices?: Slice[];
  /** The writer's era at that time. Slices of an earlier one may have been freed. */
  era?: number;
}

/** Whole sectors of a file, in a batch's buffer. */
export interface Piece {
  readonly offset: number;
  readonly bytes: Uint8Array;
  /** As the mount would store it. Absent if an earlier piece has the same bytes. */
  encoded: Task<CompressResult> | undefined;
  readonly twins: Twins | undefined;
}

/** An entry with some of its data. A large file has a part in each of several batches. */
export interface Part {
  readonly entry: TreeEntry;
  readonly first: boolean;
  last: boolean;
  /** All of a file that goes into its leaf, in place of pieces. */
  inline?: Uint8Array;
  readonly pieces: Piece[];
}

/** Reads a source into batches. Where they and their pieces end depends on the entries alone, never on timing. */
export class Gatherer {
  private readonly sectorSize: number;
  private readonly twins = new RecentMap<Twins>(REMEMBERED_PIECES);
  private ended = false;
  /** The entry whose data is being read, and the place in its ranges. */
  private entry?: TreeEntry;
  private range = 0;
  private position = 0;

  constructor(
    private readonly source: TreeSource,
    private readonly encoding: Encoding,
    /** What the mount does with a file that has no wishes of its own. */
    private readonly usual: Attempt | undefined,
    private readonly dedupe: boolean,
  ) {
    this.sectorSize = encoding.superblock.sectorSize;
  }

  /** The next parts, with their pieces in order in `buffer`; none at the end. */
  *next(buffer: Uint8Array): Task<Part[]> {
    const parts: Part[] = [];
    let used = 0;
    // Holes take no room in the buffer, but reading them takes time.
    let reads = 0;
    const hasRoom = (): boolean => used + PIECE <= buffer.length && reads < BATCH_ENTRIES;
    while (!this.ended && hasRoom() && parts.length < BATCH_ENTRIES) {
      const first = !this.entry;
      const entry = (this.entry ??= yield* this.source.next());
      if (!entry) {
        this.ended = true;
        break;
      }
      if (first) this.range = this.position = 0;
      const part: Part = { entry, first, last: false, pieces: [] };
      parts.push(part);
      if (entry.ranges.length > 0 && alwaysInline(this.encoding.superblock, entry.size)) {
        yield* this.fill(entry, (part.inline = new Uint8Array(entry.size)), 0);
      }
      for (; this.range < entry.ranges.length && hasRoom(); reads++) {
        const { offset, length } = this.nextWindow(entry);
        yield* this.fill(entry, buffer.subarray(used, used + length), offset);
        used = this.addPieces(part, buffer, used, offset, length);
        yield* pace();
      }
      part.last = this.range === entry.ranges.length;
      if (part.last) this.entry = undefined;
    }
    return parts;
  }

  /** The next sectors that have data, up to a multiple of the piece size, so that equal files are cut alike. */
  private nextWindow({ ranges }: TreeEntry): { offset: number; length: number } {
    const { sectorSize } = this;
    const offset = alignDown(Math.max(this.position, ranges[this.range].start), sectorSize);
    const limit = alignDown(offset, PIECE) + PIECE;
    let end = offset;
    for (let i = this.range; i < ranges.length && end < limit && ranges[i].start < end + sectorSize; i++) {
      end = alignUp(ranges[i].end, sectorSize);
    }
    return { offset, length: Math.min(end, limit) - offset };
  }

  /** Fills `into` with the file's bytes from `offset` on, which are zeros outside its ranges. */
  private *fill({ ranges }: TreeEntry, into: Uint8Array, offset: number): Task<void> {
    this.position = offset + into.length;
    let done = 0;
    for (; this.range < ranges.length && ranges[this.range].start < this.position; this.range++) {
      const { start, end } = ranges[this.range];
      const from = Math.max(start - offset, 0);
      into.fill(0, done, from);
      done = Math.min(end - offset, into.length);
      yield* this.source.read(into.subarray(from, done));
      if (end > this.position) return;
    }
    into.fill(0, done);
  }

  /** Makes pieces of a window at `at` in the buffer, less its holes. Gives the end of what they use. */
  private addPieces(part: Part, buffer: Uint8Array, at: number, offset: number, length: number): number {
    const { sectorSize } = this;
    const isHole = (from: number): boolean =>
      this.source.findsHoles && buffer[at + from] === 0 && isZero(buffer.subarray(at + from, at + from + sectorSize));
    let used = at;
    for (let from = 0; from < length; from += sectorSize) {
      const start = from;
      while (from < length && !isHole(from)) from += sectorSize;
      if (from === start) continue;
      if (used < at + start) buffer.copyWithin(used, at + start, at + from);
      part.pieces.push(this.makePiece(offset + start, buffer.subarray(used, (used += from - start))));
    }
    return used;
  }

  private makePiece(offset: number, bytes: Uint8Array): Piece {
    let twins: Twins | undefined;
    if (this.dedupe) {
      const digest = new Uint8Array(sha256.size);
      sha256.digest(bytes, 0, bytes.length, digest, 0);
      const key = String.fromCharCode(...digest);
      twins = this.twins.get(key);
      if (twins) return { offset, bytes, encoded: undefined, twins };
      this.twins.set(key, (twins = {}));
    }
    return { offset, bytes, encoded: encodeSectors(this.encoding, bytes, this.usual), twins };
  }
}
