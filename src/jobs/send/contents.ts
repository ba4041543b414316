import { overflow } from '../../base/bytes.js';
import { alignDown, alignUp } from '../../base/size.js';
import { holdsData, isHole, type PlacedExtent } from '../../files/data/extents.js';
import { COMPRESSORS, ExtentKind, type FileExtent, INLINE_HEADER_SIZE } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { Attribute, Command, FallocateMode } from '../../format/send-stream.js';
import { STREAM_COMPRESSORS } from '../../format/stream-compressors.js';
import type { Changes } from '../../procedures/comparison/changes.js';
import type { InodeRecord, Snapshot } from '../../procedures/comparison/snapshot.js';
import { ready, type Task } from '../../task/task.js';
import type { Clone, CloneFinder } from './clone-finder.js';
import type { DataFetcher } from './data-fetcher.js';
import type { Namespace } from './namespace.js';
import type { StreamWriter } from './stream-writer.js';

/** What the files of one stream share. */
export interface SendContext {
  readonly out: StreamWriter;
  readonly before: Snapshot | undefined;
  readonly after: Snapshot;
  readonly changes: Changes;
  readonly namespace: Namespace;
  readonly clones: CloneFinder;
  readonly fetcher: DataFetcher;
  readonly sectorSize: number;
  readonly compressedData: boolean;
}

const takesSpace = ({ extent }: PlacedExtent): boolean => !isHole(extent);

function sameBytes(first: PlacedExtent, second: PlacedExtent): boolean {
  return (
    first.extent.kind === ExtentKind.REGULAR &&
    second.extent.kind === ExtentKind.REGULAR &&
    first.extent.address === second.extent.address &&
    first.start - first.extent.offset === second.start - second.extent.offset
  );
}

/** Sends the contents of one regular file, over as many views as that takes. */
export class ContentSender {
  private readonly size: number;
  /** The size that the file has on the receiver. */
  private received: number;
  /** Where the receiver's old extents end. */
  private readonly oldEnd: number;
  /** From here on, a change of size means that equal extents may not be equal on the receiver. */
  private readonly unreliableFrom: number = Infinity;
  /** `[position, end)` is being sent, and all before it has been. */
  private position = 0;
  private end = 0;

  constructor(
    private readonly sending: SendContext,
    readonly path: string,
    readonly old: InodeRecord | undefined,
    readonly file: InodeRecord,
  ) {
    if (file.item.exactSize !== undefined) throw overflow(file.item.exactSize);
    const size = (this.size = file.item.size);
    this.received = old?.item.size ?? 0;
    this.oldEnd = old ? Infinity : 0;
    if (size < this.received) {
      this.truncate();
      this.unreliableFrom = this.oldEnd = alignUp(size, sending.sectorSize);
    } else if (old && size > this.received) this.unreliableFrom = alignDown(this.received, sending.sectorSize);
  }

  /** Goes on until the chunk is full. Tells whether the file is done. */
  *proceed(): Task<boolean> {
    const { out, changes, after, sectorSize } = this.sending;
    const { id } = this.file;
    while (!out.full) {
      if (this.position < this.end) {
        const placed = yield* after.findExtent(id, this.position, this.end, takesSpace);
        if (placed && placed.start <= this.position && placed.extent.kind === ExtentKind.INLINE) {
          this.position = this.sendInline(placed.extent);
        } else this.position = yield* this.sendPiece(placed);
        continue;
      }
      const range = this.end < Infinity ? yield* changes.nextRange(id) : undefined;
      if (!range && (this.end === Infinity || this.unreliableFrom === Infinity)) {
        if (this.received !== this.size) this.truncate();
        return true;
      }
      this.position = Math.max(this.position, Math.min(range?.start ?? Infinity, this.unreliableFrom));
      this.end = range ? alignUp(range.end, sectorSize) : Infinity;
    }
    return false;
  }

  /** Sends something from the position on, given the next extent. Returns how far that reaches. */
  private *sendPiece(placed: PlacedExtent | undefined): Task<number> {
    const { position } = this;
    if (!placed || placed.start > position) return yield* this.clear(placed?.start ?? this.end, false);
    if (placed.extent.kind === ExtentKind.PREALLOC) return yield* this.clear(placed.end, true);
    const end = Math.min(placed.end, this.size);
    if (position >= end) return placed.end;
    const was = position < this.unreliableFrom ? yield* this.oldExtent(position + 1) : undefined;
    if (was && sameBytes(was, placed)) return Math.min(was.end, placed.end, this.unreliableFrom);
    const clone = yield* this.sending.clones.find(this.file, placed, position, end);
    const reached =
      clone?.start === position ? yield* this.sendClone(clone) : this.sendData(placed, clone?.start ?? end);
    this.received = Math.max(this.received, reached);
    return reached === end ? placed.end : reached;
  }

  private oldExtent(end: number): Task<PlacedExtent | undefined> {
    const { before } = this.sending;
    if (!before || this.position >= this.oldEnd) return ready(undefined);
    return before.findExtent(this.file.id, this.position, Math.min(end, this.oldEnd), takesSpace);
  }

  /** Makes the range up to `end`, or its first part, a hole or preallocated. Version 1 can only write zeros. */
  private *clear(end: number, preallocated: boolean): Task<number> {
    const { out, sectorSize } = this.sending;
    const { position } = this;
    const was = yield* this.oldExtent(end);
    const covered = was !== undefined && was.start <= position;
    if (was) end = Math.min(end, covered ? Math.min(alignUp(was.end, sectorSize), this.oldEnd) : was.start);
    const hadData = covered && holdsData(was.extent);
    if (out.version > 1) {
      if (hadData || (covered && !preallocated)) this.fallocate(FallocateMode.PUNCH_HOLE, end);
      if (preallocated && (hadData || !covered)) this.fallocate(0, end);
      return end;
    }
    const count = hadData ? Math.min(Math.min(end, this.received) - position, out.largestWrite) : 0;
    if (count <= 0) return end;
    const at = this.write(position, count);
    out.buffer.fill(0, at, at + count);
    return count === out.largestWrite ? position + count : end;
  }

  private sendInline(extent: FileExtent): number {
    const { out, after, sectorSize, compressedData } = this.sending;
    const end = Math.max(alignUp(extent.length, sectorSize), sectorSize);
    const length = Math.min(end, this.size);
    if (compressedData && extent.compression !== 0 && extent.length === this.size) {
      const stored = after.extentItem.subarray(INLINE_HEADER_SIZE);
      const at = this.writeEncoded(extent, 0, length, stored.length);
      out.buffer.set(stored, at);
    } else {
      const data = after.inlineData();
      for (let from = 0; from < length; from += out.largestWrite) {
        const count = Math.min(length - from, out.largestWrite);
        const part = count === data.length && from === 0 ? data : data.subarray(from, from + count);
        const at = this.write(from, count);
        out.buffer.set(part, at);
        if (part.length < count) out.buffer.fill(0, at + part.length, at + count);
      }
    }
    this.received = Math.max(this.received, length);
    return end;
  }

  private sendData({ start, extent }: PlacedExtent, end: number): number {
    const { out, fetcher, sectorSize, compressedData } = this.sending;
    const summed = !(this.file.item.flags & InodeFlag.NODATASUM);
    const shift = extent.offset - start;
    let { position } = this;
    // Of an extent that is mostly overwritten, the rest is smaller than the whole of it compressed.
    if (compressedData && extent.compression !== 0 && extent.diskBytes <= alignUp(end - position, sectorSize)) {
      const at = this.writeEncoded(extent, position + shift, end - position, extent.diskBytes);
      fetcher.wantStored(extent.address, summed, extent.diskBytes, at);
      return end;
    }
    do {
      const count = Math.min(end - position, out.largestWrite);
      fetcher.want(extent, summed, position + shift, count, this.write(position, count));
      position += count;
    } while (position < end && (!out.full || position % sectorSize !== 0));
    return position;
  }

  private *sendClone({ snapshot, file, offset, start, length }: Clone): Task<number> {
    const { out, after, namespace } = this.sending;
    const [name] = file.names;
    const source = snapshot === after ? yield* namespace.finalPath(name) : yield* snapshot.pathOf(name);
    out.command(Command.CLONE, this.path).u64(Attribute.FILE_OFFSET, start).u64(Attribute.CLONE_LENGTH, length);
    out.bytes(Attribute.CLONE_UUID, snapshot.uuid).u64(Attribute.CLONE_CTRANSID, snapshot.tree.item.ctransid);
    out.path(Attribute.CLONE_PATH, source).u64(Attribute.CLONE_OFFSET, offset);
    return start + length;
  }

  private write(offset: number, count: number): number {
    return this.sending.out.command(Command.WRITE, this.path).u64(Attribute.FILE_OFFSET, offset).data(count);
  }

  private writeEncoded(extent: FileExtent, decodedOffset: number, length: number, storedLength: number): number {
    const { out, sectorSize } = this.sending;
    const compression = STREAM_COMPRESSORS.findIndex(
      (known) => known?.name === COMPRESSORS[extent.compression] && (known?.sectorSize ?? sectorSize) === sectorSize,
    );
    out.command(Command.ENCODED_WRITE, this.path).u64(Attribute.FILE_OFFSET, this.position);
    out.u64(Attribute.UNENCODED_FILE_LENGTH, length).u64(Attribute.UNENCODED_LENGTH, extent.ramBytes);
    out.u64(Attribute.UNENCODED_OFFSET, decodedOffset).u32(Attribute.COMPRESSION, compression);
    return out.data(storedLength);
  }

  private fallocate(mode: number, end: number): void {
    const { out } = this.sending;
    out.command(Command.FALLOCATE, this.path).u32(Attribute.FALLOCATE_MODE, mode | FallocateMode.KEEP_SIZE);
    out.u64(Attribute.FILE_OFFSET, this.position).u64(Attribute.SIZE, end - this.position);
  }

  private truncate(): void {
    this.sending.out.command(Command.TRUNCATE, this.path).u64(Attribute.SIZE, (this.received = this.size));
  }
}
