import { bytesEqual } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import { preallocate, punchHole, zeroRange } from '../../files/data/allocate.js';
import { writeEncoded } from '../../files/data/encoded.js';
import { encodeInline, type InlineData, insertInline } from '../../files/data/inline.js';
import { readForWriter } from '../../files/data/read-plan.js';
import type { SharedRange } from '../../files/data/reflink.js';
import { reflinkRange } from '../../files/data/share-range.js';
import { truncateFile } from '../../files/data/truncate.js';
import { writeData } from '../../files/data/write.js';
import type { Inode } from '../../files/inode/inode.js';
import { saveModified } from '../../files/inode/storage.js';
import type { FileChange, Writer } from '../../files/state.js';
import { InodeFlag } from '../../format/inode-item.js';
import { Attribute, Command, FallocateMode } from '../../format/send-stream.js';
import { STREAM_COMPRESSORS } from '../../format/stream-compressors.js';
import type { Task } from '../../task/task.js';
import { findSource } from './incoming.js';
import { malformed, type ParsedCommand } from './parser.js';
import { StreamPaths } from './stream-paths.js';

const SMALLEST_SECTOR = 4096;

/** Carries out the commands that change the contents of a file. */
export class ContentReceiver {
  private source?: { readonly uuid: Uint8Array; readonly paths: StreamPaths };

  constructor(
    private readonly paths: StreamPaths,
    /** What the stream calls the subvolume. */
    private readonly uuid: Uint8Array,
  ) {}

  /** Call it at the start of each turn at the trees: meanwhile, others may have changed the last clone source. */
  resume(): void {
    const item = this.source?.paths.subvolume.tree.item;
    if (item && (item.refs === 0 || !item.readOnly)) this.source = undefined;
  }

  apply(writer: Writer, command: ParsedCommand, inode: Inode): Task<void> {
    if (command.type === Command.UPDATE_EXTENT) {
      throw new BtrfsError('ENOTSUP', 'the stream was made with --no-data, and so holds no file contents');
    }
    inode.requireFile();
    if (command.type === Command.TRUNCATE) return truncateFile(writer, inode, command.u64(Attribute.SIZE));
    const offset = command.u64(Attribute.FILE_OFFSET);
    switch (command.type) {
      case Command.WRITE:
        return write(writer, inode, offset, command.bytes(Attribute.DATA));
      case Command.CLONE:
        return this.clone(writer, command, inode, offset);
      case Command.FALLOCATE:
        return fallocate(writer, inode, command.u32(Attribute.FALLOCATE_MODE), offset, command.u64(Attribute.SIZE));
      default:
        return writeCompressed(writer, command, inode, offset);
    }
  }

  private *clone(writer: Writer, command: ParsedCommand, inode: Inode, targetOffset: number): Task<void> {
    const uuid = command.uuid(Attribute.CLONE_UUID);
    let { paths } = this;
    if (!bytesEqual(uuid, this.uuid)) {
      if (!this.source || !bytesEqual(uuid, this.source.uuid)) {
        const found = yield* findSource(writer.state, uuid, command.u64(Attribute.CLONE_CTRANSID), 'clone source');
        this.source = { uuid, paths: new StreamPaths(found) };
      }
      ({ paths } = this.source);
    }
    const source = yield* paths.inode(command.text(Attribute.CLONE_PATH));
    const sourceOffset = command.u64(Attribute.CLONE_OFFSET);
    const length = command.u64(Attribute.CLONE_LENGTH);
    const range = { sourceOffset, targetOffset, length };
    yield* cloneOrCopy(writer, source.is(inode) ? inode : source, inode, range);
  }
}

/** What the sender could share may not be shareable here: with larger sectors, or in a nodatacow directory. */
function* cloneOrCopy(writer: Writer, source: Inode, target: Inode, range: SharedRange): Task<void> {
  const { sourceOffset, targetOffset, length } = range;
  source.requireFile();
  const fits = (size: number): boolean =>
    sourceOffset % size === 0 &&
    targetOffset % size === 0 &&
    (length % size === 0 || (sourceOffset + length === source.size && targetOffset + length >= target.size));
  const shareable =
    fits(writer.state.superblock.sectorSize) && source.has(InodeFlag.NODATASUM) === target.has(InodeFlag.NODATASUM);
  if (shareable || !fits(SMALLEST_SECTOR) || sourceOffset + length > source.size)
    return yield* reflinkRange(writer, source, target, range);
  for (let done = 0; done < length; done += MiB) {
    const data = yield* readForWriter(writer, source, sourceOffset + done, Math.min(MiB, length - done));
    yield* writeData(writer, target, targetOffset + done, data);
  }
}

/** The first data of a file, if it is little, is most likely all of it, and goes straight into the leaf. */
function* write(writer: Writer, inode: Inode, offset: number, data: Uint8Array): Task<void> {
  const isFirst = offset === 0 && inode.item.size === 0 && inode.item.nbytes === 0;
  const inline = isFirst ? yield* encodeInline(inode, data) : undefined;
  if (!inline) return yield* writeData(writer, inode, offset, data);
  yield* writer.reserveIn(inode.subvolume.id, 2);
  yield* writer.change((change) => storeInline(change, inode, inline));
}

function* storeInline(change: FileChange, inode: Inode, inline: InlineData): Task<void> {
  yield* insertInline(change, inode, inline);
  inode.item.size = inline.length;
  yield* saveModified(change, inode);
}

function fallocate(writer: Writer, inode: Inode, mode: number, offset: number, length: number): Task<void> {
  const { KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE } = FallocateMode;
  if (length === 0) throw malformed('the range is empty');
  if (mode === (PUNCH_HOLE | KEEP_SIZE)) return punchHole(writer, inode, offset, length);
  if (mode & ~(KEEP_SIZE | ZERO_RANGE)) throw new BtrfsError('ENOTSUP', `btrfs has no fallocate mode ${mode}`);
  return (mode & ZERO_RANGE ? zeroRange : preallocate)(writer, inode, offset, length, (mode & KEEP_SIZE) !== 0);
}

function writeCompressed(writer: Writer, command: ParsedCommand, inode: Inode, offset: number): Task<void> {
  const number = command.has(Attribute.COMPRESSION) ? command.u32(Attribute.COMPRESSION) : 0;
  if (number >= STREAM_COMPRESSORS.length || (command.has(Attribute.ENCRYPTION) && command.u32(Attribute.ENCRYPTION))) {
    throw new BtrfsError('ENOTSUP', 'the data is encrypted, or has an unknown compressor');
  }
  return writeEncoded(writer, inode, offset, {
    data: command.bytes(Attribute.DATA),
    compression: STREAM_COMPRESSORS[number]?.name ?? 'none',
    length: command.u64(Attribute.UNENCODED_FILE_LENGTH),
    decodedLength: command.u64(Attribute.UNENCODED_LENGTH),
    decodedOffset: command.u64(Attribute.UNENCODED_OFFSET),
    sectorSize: STREAM_COMPRESSORS[number]?.sectorSize ?? writer.state.superblock.sectorSize,
  });
}
