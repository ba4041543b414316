import { bytesEqual } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { setMode, setOwner, setTimes } from '../../files/attributes.js';
import { makeLink, makeNode, makeSymlink } from '../../files/create.js';
import { preallocate, punchHole, zeroRange } from '../../files/data/allocate.js';
import { writeEncoded } from '../../files/data/encoded.js';
import { encodeInline, insertInline } from '../../files/data/inline.js';
import { reflinkRange } from '../../files/data/reflink.js';
import { truncateFile } from '../../files/data/truncate.js';
import { writeData } from '../../files/data/write.js';
import { type Inode, saveModified } from '../../files/inode.js';
import { removeDirectory, unlink } from '../../files/remove.js';
import { rename } from '../../files/rename.js';
import type { Writer } from '../../files/state.js';
import type { Subvolume } from '../../files/subvolume.js';
import { removeXattr, setXattr } from '../../files/xattrs.js';
import { EntryType, entryTypeOf } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import { Attribute, Command, FallocateMode, fromStreamDevice, STREAM_COMPRESSORS } from '../../format/send-stream.js';
import { ConfinedPaths } from './confined-paths.js';
import { findSource } from './incoming.js';
import { malformed, type ParsedCommand } from './parser.js';

const LARGEST_UINT32 = 2 ** 32 - 1;
/** What is made has these until the stream gives it a mode. */
const FIRST_MODES: Record<number, number | undefined> = {
  [Command.MKFILE]: Mode.FILE | 0o600,
  [Command.MKDIR]: Mode.DIRECTORY | 0o700,
  [Command.MKFIFO]: Mode.FIFO | 0o600,
  [Command.MKSOCK]: Mode.SOCKET | 0o600,
};

/** Carries out the commands of a stream in the subvolume that it makes. Each is checked before it changes anything. */
export class Applier {
  private readonly paths: ConfinedPaths;
  private source?: { readonly uuid: Uint8Array; readonly paths: ConfinedPaths };
  /** The inode of the last command, which the next is most likely about as well. */
  private last?: { readonly path: string; readonly inode: Inode };

  constructor(
    readonly subvolume: Subvolume,
    /** What the stream calls the subvolume. */
    private readonly uuid: Uint8Array,
  ) {
    this.paths = new ConfinedPaths(subvolume);
  }

  /** Call it at the start of each call's turn at the trees, since others have had theirs. */
  resume(): void {
    this.last = undefined;
    const item = this.source?.paths.subvolume.tree.item;
    if (item && (item.refs === 0 || !item.readOnly)) this.source = undefined;
    this.source?.paths.forget();
  }

  apply(writer: Writer, command: ParsedCommand): Promise<void> {
    const path = command.text(Attribute.PATH);
    if (command.type <= Command.RMDIR) return this.changeNames(writer, command, path);
    if (this.last?.path === path) return this.changeInode(writer, command, this.last.inode);
    return this.paths.inode(path).then((inode) => {
      this.last = { path, inode };
      return this.changeInode(writer, command, inode);
    });
  }

  private async changeNames(writer: Writer, command: ParsedCommand, path: string): Promise<void> {
    const { paths } = this;
    const place = await paths.locate(path);
    this.last = undefined;
    switch (command.type) {
      case Command.RENAME:
        await rename(writer, place, await paths.locate(command.text(Attribute.PATH_TO)));
        if (place.entry?.type === EntryType.DIRECTORY) paths.forget();
        return;
      case Command.LINK:
        return makeLink(writer, await paths.locate(command.text(Attribute.PATH_LINK)), place);
      case Command.UNLINK:
        return unlink(writer, place);
      case Command.RMDIR:
        paths.forget();
        return removeDirectory(writer, place);
      case Command.SYMLINK: {
        const target = command.bytes(Attribute.PATH_LINK);
        if (target.includes(0)) throw malformed("a symbolic link's target cannot hold a NUL");
        this.last = { path, inode: await makeSymlink(writer, place, target) };
        return;
      }
      default: {
        const mode = FIRST_MODES[command.type] ?? nodeMode(command);
        const isDevice = [Mode.BLOCK_DEVICE, Mode.CHARACTER_DEVICE].some((type) => type === (mode & Mode.TYPE_MASK));
        const device = isDevice ? fromStreamDevice(command.u64(Attribute.RDEV, LARGEST_UINT32)) : 0;
        this.last = { path, inode: await makeNode(writer, place, mode, device) };
      }
    }
  }

  private changeInode(writer: Writer, command: ParsedCommand, inode: Inode): Promise<void> {
    switch (command.type) {
      case Command.UTIMES:
        return setTimes(writer, inode, command.time(Attribute.ATIME), command.time(Attribute.MTIME));
      case Command.CHOWN:
        return setOwner(
          writer,
          inode,
          command.u64(Attribute.UID, LARGEST_UINT32),
          command.u64(Attribute.GID, LARGEST_UINT32),
        );
      case Command.CHMOD:
        if (inode.type === Mode.SYMLINK) throw malformed('a symbolic link has no mode, and is never followed');
        return setMode(writer, inode, command.u64(Attribute.MODE, LARGEST_UINT32));
      case Command.SET_XATTR:
        return setXattr(writer, inode, command.text(Attribute.XATTR_NAME), command.bytes(Attribute.XATTR_DATA));
      case Command.REMOVE_XATTR:
        return removeXattr(writer, inode, command.text(Attribute.XATTR_NAME));
      case Command.FILEATTR:
        // As `btrfs receive` does: an immutable file would stop the next stream of the chain.
        return Promise.resolve();
      case Command.UPDATE_EXTENT:
        throw new BtrfsError('ENOTSUP', 'the stream was made with --no-data, and so holds no file contents');
      default:
        inode.requireFile();
        inode.requireChangeable();
        return this.changeContents(writer, command, inode);
    }
  }

  private changeContents(writer: Writer, command: ParsedCommand, inode: Inode): Promise<void> {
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

  private async clone(writer: Writer, command: ParsedCommand, inode: Inode, targetOffset: number): Promise<void> {
    const uuid = command.uuid(Attribute.CLONE_UUID);
    let { paths } = this;
    if (!bytesEqual(uuid, this.uuid)) {
      if (!this.source || !bytesEqual(uuid, this.source.uuid)) {
        const found = await findSource(writer.state, uuid, command.u64(Attribute.CLONE_CTRANSID), 'clone source');
        this.source = { uuid, paths: new ConfinedPaths(found) };
      }
      ({ paths } = this.source);
    }
    const source = await paths.inode(command.text(Attribute.CLONE_PATH));
    const sourceOffset = command.u64(Attribute.CLONE_OFFSET);
    const length = command.u64(Attribute.CLONE_LENGTH);
    await reflinkRange(writer, source.is(inode) ? inode : source, inode, { sourceOffset, targetOffset, length });
  }
}

function nodeMode(command: ParsedCommand): number {
  const mode = command.u64(Attribute.MODE, LARGEST_UINT32);
  const type = entryTypeOf(mode);
  if (type < 1 || type === EntryType.DIRECTORY || type === EntryType.SYMLINK)
    throw malformed('the mode is not that of a node');
  return (mode & Mode.TYPE_MASK) | 0o600;
}

/** The first data of a file, if it is little, is most likely all of it, and goes straight into the leaf. */
async function write(writer: Writer, inode: Inode, offset: number, data: Uint8Array): Promise<void> {
  const isFirst = offset === 0 && inode.item.size === 0 && inode.item.nbytes === 0;
  const inline = isFirst ? await encodeInline(inode, data) : undefined;
  if (!inline) return writeData(writer, inode, offset, data);
  await writer.reserve(2);
  await insertInline(writer, inode, inline);
  inode.item.size = data.length;
  await saveModified(writer, inode);
}

function fallocate(writer: Writer, inode: Inode, mode: number, offset: number, length: number): Promise<void> {
  const { KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE } = FallocateMode;
  if (length === 0) throw malformed('the range is empty');
  if (mode === (PUNCH_HOLE | KEEP_SIZE)) return punchHole(writer, inode, offset, length);
  if (mode & ~(KEEP_SIZE | ZERO_RANGE)) throw new BtrfsError('ENOTSUP', `btrfs has no fallocate mode ${mode}`);
  return (mode & ZERO_RANGE ? zeroRange : preallocate)(writer, inode, offset, length, (mode & KEEP_SIZE) !== 0);
}

function writeCompressed(writer: Writer, command: ParsedCommand, inode: Inode, offset: number): Promise<void> {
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
