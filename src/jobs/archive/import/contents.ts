import { alignUp } from '../../../base/size.js';
import {
  type Attempt,
  encodeSectors,
  type ExtentWriter,
  lengthen,
  type NewData,
} from '../../../files/data/extent-writer.js';
import { insertExtent, recordHoles } from '../../../files/data/extents.js';
import { encodeInline, type InlineData, insertInline } from '../../../files/data/inline.js';
import { chooseCompression, useCompressor } from '../../../files/inode/compression-property.js';
import type { Inode } from '../../../files/inode/inode.js';
import { saveInode } from '../../../files/inode/storage.js';
import type { FileChange, Writer } from '../../../files/state.js';
import { COMPRESSORS } from '../../../format/file-extent.js';
import { InodeFlag } from '../../../format/inode-item.js';
import { insertChecksums } from '../../../space/checksum-tree.js';
import type { Task } from '../../../task/task.js';
import { Editor } from '../../../tree/editor.js';
import type { ImportAllocator } from './allocator.js';
import type { DataStream } from './data-stream.js';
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
    private readonly usual: Attempt | undefined,
  ) {}

  /** Saves the inode with its last part. */
  *write(writer: Writer, out: ExtentWriter, inode: Inode, { entry, first, last, inline, pieces }: Part): Task<void> {
    const { sectorSize } = writer.state.superblock;
    if (first) this.covered = 0;
    inode.item.size = entry.size;
    const whole = inline ?? (entry.size <= sectorSize ? pieces.at(0)?.bytes.subarray(0, entry.size) : undefined);
    const encoded = whole && (yield* encodeInline(inode, whole));
    if (encoded) return yield* this.room.change(writer, PIECE_ITEMS, (change) => storeInline(change, inode, encoded));

    const attempt = yield* chooseCompression(inode);
    if (!sameAttempt(attempt, this.usual)) {
      for (const piece of pieces) piece.encoded &&= encodeSectors(writer.state, piece.bytes, attempt);
    }
    for (const piece of pieces) {
      const twins = inode.has(InodeFlag.NODATASUM) ? undefined : piece.twins;
      if (twins?.slices && twins.era === this.era) yield* this.share(writer, inode, piece.offset, twins.slices);
      else {
        const slices = yield* this.store(writer, out, inode, piece, attempt);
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
    yield* recordHoles(change, inode, this.covered, alignUp(inode.item.size, change.state.superblock.sectorSize));
    yield* saveInode(change, inode);
  }

  private *store(writer: Writer, out: ExtentWriter, inode: Inode, piece: Piece, attempt?: Attempt): Task<Slice[]> {
    const { bytes, offset } = piece;
    const { compressed, checksums } = yield* piece.encoded ?? encodeSectors(writer.state, bytes, attempt);
    yield* this.room.reserve(writer, PIECE_ITEMS, inode.subvolume.id, (compressed ?? bytes).length);
    const whole = compressed && (yield* out.placeCompressed(compressed, checksums, bytes.length, attempt));
    if (compressed && !whole) return yield* this.store(writer, out, inode, { ...piece, encoded: undefined });
    const summed = !inode.has(InodeFlag.NODATASUM);
    const placed = whole ? [whole] : yield* out.placePlain([bytes], bytes.length, summed, checksums);
    return yield* writer.change((change) => this.record(change, inode, offset, placed));
  }

  /** New space joins the open extent if it follows that both in the file and on the volume. */
  private *record(change: FileChange, inode: Inode, start: number, placed: readonly NewData[]): Task<Slice[]> {
    const slices: Slice[] = [];
    for (const { extent, sums } of placed) {
      const { open } = this;
      const { length } = extent;
      if (sums) yield* insertChecksums(new Editor(change.space.trees.checksum), extent.address, sums);
      const compressor = COMPRESSORS[extent.compression];
      if (compressor) useCompressor(change, compressor);
      if (open?.created && open.start + open.length === start && lengthen(change.space, open.extent, extent)) {
        slices.push({ extent: open.extent, offset: open.length, length });
        open.length += length;
      } else {
        slices.push({ extent, offset: 0, length });
        yield* this.openItem(change, inode, { extent, offset: 0, length, start, created: true });
      }
      start += length;
    }
    return slices;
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
