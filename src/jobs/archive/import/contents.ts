import { hasCode } from '../../../base/errors.js';
import { type Range, rangeBytes } from '../../../base/range-list.js';
import { alignUp } from '../../../base/size.js';
import { insertExtent, recordHoles } from '../../../files/data/extents.js';
import { encodeInline, type InlineData, insertInline } from '../../../files/data/inline.js';
import { chooseCompression, useCompressor } from '../../../files/inode/compression-property.js';
import type { Inode } from '../../../files/inode/inode.js';
import { saveInode } from '../../../files/inode/storage.js';
import type { FileChange, Writer } from '../../../files/state.js';
import { COMPRESSORS, ExtentKind, MAX_EXTENT_BYTES, plainExtent } from '../../../format/file-extent.js';
import { InodeFlag } from '../../../format/inode-item.js';
import { insertChecksums } from '../../../space/checksum-tree.js';
import { orElse, type Task } from '../../../task/task.js';
import { Editor } from '../../../tree/editor.js';
import type { ImportAllocator } from './allocator.js';
import type { DataStream } from './data-stream.js';
import type { Attempt, Encoder } from './encoder.js';
import type { Part, Piece, Slice } from './gather.js';

/** A file extent item, a checksum item, and a hole item. */
const PIECE_ITEMS = 3;

/** The file extent item that the next piece may still lengthen. */
interface OpenItem extends Slice {
  readonly start: number;
  length: number;
  /** Whether the extent is new, and so grows with the item. */
  readonly created: boolean;
}

function* storeInline(change: FileChange, inode: Inode, inline: InlineData): Task<void> {
  yield* insertInline(change, inode, inline);
  yield* saveInode(change, inode);
}

function sameAttempt(first: Attempt | undefined, second: Attempt | undefined): boolean {
  return first?.name === second?.name && first?.level === second?.level;
}

/**
 * Gives new files their data, one file after another. All of it is known in advance, so it needs no delayed
 * allocation: each piece gets its space in the order of the input, and every item is written once.
 */
export class ContentWriter {
  private open?: OpenItem;
  /** The end of the file's last item. */
  private covered = 0;
  private era = 0;

  constructor(
    private readonly room: ImportAllocator,
    private readonly stream: DataStream,
    private readonly encoder: Encoder,
  ) {}

  /** Saves the inode with its last part. */
  *write(writer: Writer, inode: Inode, { entry, first, last, inline, pieces }: Part): Task<void> {
    const { sectorSize } = this.encoder.superblock;
    if (first) this.covered = 0;
    inode.item.size = entry.size;
    const whole = inline ?? (entry.size <= sectorSize ? pieces.at(0)?.bytes.subarray(0, entry.size) : undefined);
    const encoded = whole && (yield* encodeInline(inode, whole));
    if (encoded) return yield* this.room.change(writer, PIECE_ITEMS, (change) => storeInline(change, inode, encoded));

    const attempt = yield* chooseCompression(inode);
    if (!sameAttempt(attempt, this.encoder.usual)) {
      for (const piece of pieces) piece.encoded &&= this.encoder.encode(piece.bytes, attempt);
    }
    for (const piece of pieces) {
      const twins = inode.has(InodeFlag.NODATASUM) ? undefined : piece.twins;
      if (twins?.slices && twins.era === this.era) yield* this.share(writer, inode, piece.offset, twins.slices);
      else {
        const slices = yield* this.store(writer, inode, piece, attempt);
        if (twins) Object.assign(twins, { slices, era: this.era });
      }
    }
    if (last) yield* this.room.change(writer, PIECE_ITEMS, (change) => this.finishFile(change, inode));
  }

  /** Call it before a file that was written here is deleted, which lets its space be used again. */
  forget(): Task<void> {
    this.era++;
    return this.stream.drain();
  }

  private *finishFile(change: FileChange, inode: Inode): Task<void> {
    yield* this.closeItem(change, inode);
    yield* recordHoles(change, inode, this.covered, alignUp(inode.item.size, this.encoder.superblock.sectorSize));
    yield* saveInode(change, inode);
  }

  private *store(writer: Writer, inode: Inode, piece: Piece, attempt: Attempt | undefined): Task<Slice[]> {
    const { bytes, offset } = piece;
    const { compressed, checksums } = yield* piece.encoded ?? this.encoder.encode(bytes, attempt);
    yield* this.room.reserve(writer, PIECE_ITEMS, inode.subvolume.id, (compressed ?? bytes).length);
    if (compressed && attempt) {
      const range = yield* orElse(this.room.allocate(writer, compressed.length, true), (error) => {
        if (!hasCode(error, 'ENOSPC')) throw error;
        return undefined;
      });
      // Where no free piece is large enough, the data is stored as it is.
      if (!range) return yield* this.store(writer, inode, { ...piece, encoded: undefined }, undefined);
      const extent = plainExtent(writer.generation, ExtentKind.REGULAR, range.start, bytes.length);
      Object.assign(extent, { compression: COMPRESSORS.indexOf(attempt.name), diskBytes: compressed.length });
      const slice = { extent, offset: 0, length: bytes.length };
      const self = this;
      yield* writer.change(function* (change) {
        yield* self.emit(change, inode, compressed, range, checksums);
        useCompressor(change, attempt.name);
        yield* self.openItem(change, inode, { ...slice, start: offset, created: true });
      });
      return [slice];
    }
    const ranges: Range[] = [];
    while (rangeBytes(ranges) < bytes.length)
      ranges.push(yield* this.room.allocate(writer, bytes.length - rangeBytes(ranges), false));
    return yield* writer.change((change) => this.storePlain(change, inode, piece, ranges, checksums));
  }

  private *storePlain(
    change: FileChange,
    inode: Inode,
    { bytes, offset }: Piece,
    ranges: Range[],
    checksums?: Uint8Array,
  ): Task<Slice[]> {
    const slices: Slice[] = [];
    const sumAt = (at: number): number => (at * (checksums?.length ?? 0)) / bytes.length;
    let done = 0;
    for (const range of ranges) {
      const end = done + range.end - range.start;
      yield* this.emit(change, inode, bytes.subarray(done, end), range, checksums?.subarray(sumAt(done), sumAt(end)));
      slices.push(yield* this.addPlain(change, inode, offset + done, range));
      done = end;
    }
    return slices;
  }

  private *emit(change: FileChange, inode: Inode, data: Uint8Array, range: Range, sums?: Uint8Array): Task<void> {
    this.stream.write(data, range.start);
    if (!sums || inode.has(InodeFlag.NODATASUM)) return;
    yield* insertChecksums(new Editor(change.space.trees.checksum), range.start, sums);
  }

  /** Adds new space to the open extent if it follows that in the file and in the block group, or else starts one. */
  private *addPlain(change: FileChange, inode: Inode, start: number, range: Range): Task<Slice> {
    const { open } = this;
    const length = range.end - range.start;
    if (
      open?.created &&
      open.extent.compression === 0 &&
      open.start + open.length === start &&
      open.extent.address + open.length === range.start &&
      open.length + length <= MAX_EXTENT_BYTES &&
      change.space.groups.holding(range.start, range.end).start < range.start
    ) {
      const slice = { extent: open.extent, offset: open.length, length };
      open.extent.diskBytes = open.extent.ramBytes = open.length += length;
      return slice;
    }
    const slice = {
      extent: plainExtent(change.generation, ExtentKind.REGULAR, range.start, length),
      offset: 0,
      length,
    };
    yield* this.openItem(change, inode, { ...slice, start, created: true });
    return slice;
  }

  private *share(writer: Writer, inode: Inode, start: number, slices: readonly Slice[]): Task<void> {
    for (const slice of slices) {
      const { open } = this;
      const follows = open?.extent === slice.extent && open.offset + open.length === slice.offset;
      if (follows && !open.created && open.start + open.length === start) open.length += slice.length;
      else {
        yield* this.room.reserve(writer, PIECE_ITEMS, inode.subvolume.id);
        yield* writer.change((change) => this.openItem(change, inode, { ...slice, start, created: false }));
      }
      start += slice.length;
    }
  }

  private *openItem(change: FileChange, inode: Inode, item: OpenItem): Task<void> {
    yield* this.closeItem(change, inode);
    this.open = item;
  }

  private *closeItem(change: FileChange, inode: Inode): Task<void> {
    if (!this.open) return;
    const { extent, start, offset, length, created } = this.open;
    this.open = undefined;
    yield* recordHoles(change, inode, this.covered, start);
    yield* insertExtent(change, inode, start, { ...extent, offset, length }, created);
    this.covered = start + length;
  }
}
