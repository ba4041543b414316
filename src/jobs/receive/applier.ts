import { createLink, createNode, inheritedFlags } from '../../files/directory/create.js';
import type { Slot } from '../../files/directory/entries.js';
import { unlinkAt } from '../../files/directory/remove.js';
import { renameAt } from '../../files/directory/rename.js';
import { createSymlink } from '../../files/directory/symlinks.js';
import type { Inode, Subvolume } from '../../files/inode/inode.js';
import { loadInode, saveChanged } from '../../files/inode/storage.js';
import { removeXattr, setXattr } from '../../files/inode/xattrs.js';
import { entryAt } from '../../files/path/resolve.js';
import type { Writer } from '../../files/state.js';
import { removeDirectoryAt } from '../../files/subvolume/delete.js';
import { fromStatDevice } from '../../format/device-number.js';
import { EntryType, entryTypeOf } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import { Attribute, Command } from '../../format/send-stream.js';
import type { Task } from '../../task/task.js';
import { ContentReceiver } from './contents.js';
import { malformed, type ParsedCommand } from './parser.js';
import { StreamPaths } from './stream-paths.js';

const LARGEST_UINT32 = 2 ** 32 - 1;
/** What is made has these until the stream gives it a mode. */
const FIRST_MODES: Record<number, number | undefined> = {
  [Command.MKFILE]: Mode.FILE | 0o600,
  [Command.MKDIR]: Mode.DIRECTORY | 0o700,
  [Command.MKFIFO]: Mode.FIFO | 0o600,
  [Command.MKSOCK]: Mode.SOCKET | 0o600,
};

/**
 * Carries out the commands of a stream in the subvolume that it makes. Each is checked before it changes anything.
 * Commands that follow one another are joined into one change of the tree where the result is the same.
 */
export class Applier {
  private readonly paths: StreamPaths;
  private readonly contents: ContentReceiver;
  /** The inode of the last command, which the next is most likely about as well. */
  private last?: { readonly path: string; readonly inode: Inode; unsaved: boolean };
  /** Linux makes everything under a temporary name in the top directory, and mostly renames it at once. */
  private unmade?: { readonly place: Slot; readonly mode: number };
  /** The directories that are known to hand no flags down. */
  private readonly plainDirectories = new Set<number>();

  constructor(
    readonly subvolume: Subvolume,
    uuid: Uint8Array,
  ) {
    this.paths = new StreamPaths(subvolume);
    this.contents = new ContentReceiver(this.paths, uuid);
  }

  /** Call it at the start of each turn at the trees. */
  resume(): void {
    this.last = undefined;
    this.plainDirectories.clear();
    this.contents.resume();
  }

  apply(writer: Writer, command: ParsedCommand): Task<void> {
    const path = command.text(Attribute.PATH);
    if (command.type <= Command.RMDIR) return this.changeNames(writer, command, path);
    return this.last?.path === path ? this.changeInode(writer, command, this.last) : this.turnTo(writer, command, path);
  }

  /** Puts into the tree what has been held back. Call it at the end of each turn. */
  *flush(writer: Writer): Task<void> {
    const { last, unmade } = this;
    if (last?.unsaved) {
      last.unsaved = false;
      yield* writer.reserve(1);
      yield* writer.change((change) => saveChanged(change, last.inode));
    }
    if (unmade) yield* this.make(writer, unmade.place.text, unmade.place, unmade.mode);
  }

  private *turnTo(writer: Writer, command: ParsedCommand, path: string): Task<void> {
    yield* this.flush(writer);
    if (this.last?.path !== path) this.last = { path, inode: yield* this.paths.inode(path), unsaved: false };
    yield* this.changeInode(writer, command, this.last);
  }

  private *make(writer: Writer, path: string, place: Slot, mode: number, device = 0): Task<void> {
    this.unmade = undefined;
    this.last = { path, inode: yield* createNode(writer, place, mode, device), unsaved: false };
  }

  private *changeNames(writer: Writer, command: ParsedCommand, path: string): Task<void> {
    const { paths, unmade, plainDirectories } = this;
    if (
      command.type === Command.RENAME &&
      path === unmade?.place.text &&
      !command.text(Attribute.PATH_TO).startsWith(`${path}/`)
    ) {
      const target = command.text(Attribute.PATH_TO);
      const place = yield* paths.locate(target);
      for (const { directory } of [unmade.place, place]) {
        if (plainDirectories.has(directory.id)) continue;
        if (inheritedFlags(yield* loadInode(directory), Mode.FILE) === 0) plainDirectories.add(directory.id);
      }
      if (!place.entry && plainDirectories.has(place.directory.id) && plainDirectories.has(unmade.place.directory.id)) {
        return yield* this.make(writer, target, place, unmade.mode);
      }
    }
    yield* this.flush(writer);
    const place = yield* paths.locate(path);
    this.last = undefined;
    switch (command.type) {
      case Command.RENAME:
        return yield* renameAt(writer, place, yield* paths.locate(command.text(Attribute.PATH_TO)));
      case Command.LINK: {
        const existing = entryAt(yield* paths.locate(command.text(Attribute.PATH_LINK)));
        return yield* createLink(writer, yield* loadInode(existing), place);
      }
      case Command.UNLINK:
        return yield* unlinkAt(writer, place);
      case Command.RMDIR:
        return yield* removeDirectoryAt(writer, place);
      case Command.SYMLINK: {
        const target = command.bytes(Attribute.PATH_LINK);
        if (target.includes(0)) throw malformed("a symbolic link's target cannot hold a NUL");
        this.last = { path, inode: yield* createSymlink(writer, place, target), unsaved: false };
        return;
      }
      default: {
        const mode = FIRST_MODES[command.type] ?? nodeMode(command);
        const type = mode & Mode.TYPE_MASK;
        if (type === Mode.BLOCK_DEVICE || type === Mode.CHARACTER_DEVICE) {
          yield* this.make(writer, path, place, mode, fromStatDevice(command.u64(Attribute.RDEV, LARGEST_UINT32)));
        } else if (place.text === path && !place.entry) this.unmade = { place, mode };
        else yield* this.make(writer, path, place, mode);
      }
    }
  }

  /** A new owner takes away no set-id bit here, as the stream says what the mode is to be. */
  private *changeInode(writer: Writer, command: ParsedCommand, last: { inode: Inode; unsaved: boolean }): Task<void> {
    const { inode } = last;
    const { item } = inode;
    inode.requireChangeable();
    switch (command.type) {
      case Command.UTIMES:
        item.atime = command.time(Attribute.ATIME);
        item.mtime = command.time(Attribute.MTIME);
        break;
      case Command.CHOWN:
        item.uid = command.u64(Attribute.UID, LARGEST_UINT32 - 1);
        item.gid = command.u64(Attribute.GID, LARGEST_UINT32 - 1);
        break;
      case Command.CHMOD:
        if (inode.type === Mode.SYMLINK) throw malformed('a symbolic link has no mode, and is never followed');
        item.mode = inode.type | (command.u64(Attribute.MODE, LARGEST_UINT32) & Mode.PERMISSIONS);
        break;
      case Command.SET_XATTR:
        this.plainDirectories.delete(inode.id);
        return yield* setXattr(writer, inode, command.text(Attribute.XATTR_NAME), command.bytes(Attribute.XATTR_DATA));
      case Command.REMOVE_XATTR:
        return yield* removeXattr(writer, inode, command.text(Attribute.XATTR_NAME));
      case Command.FILEATTR:
        // As `btrfs receive` does: an immutable file would stop the next stream of the chain.
        return;
      default:
        return yield* this.contents.apply(writer, command, inode);
    }
    last.unsaved = true;
  }
}

function nodeMode(command: ParsedCommand): number {
  const mode = command.u64(Attribute.MODE, LARGEST_UINT32);
  const type = entryTypeOf(mode);
  if (type < 1 || type === EntryType.DIRECTORY || type === EntryType.SYMLINK)
    throw malformed('the mode is not that of a node');
  return (mode & Mode.TYPE_MASK) | 0o600;
}
