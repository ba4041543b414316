// Names are put right one inode at a time, by two rules. A directory goes to its final place only after all its final
// ancestors have, so it can never be moved into itself, and then it stays. Whatever still holds a name that is needed is
// parked under a temporary one until its own turn comes.

import { RangeSet } from '../../base/range-set.js';
import { toStatDevice } from '../../format/device-number.js';
import { Mode } from '../../format/inode-item.js';
import { Attribute, Command } from '../../format/send-stream.js';
import {
  type InodeRecord,
  isDirectory,
  type Name,
  namesMissingFrom,
  Prefixes,
  requireDepth,
  sameName,
  type Snapshot,
  TOP,
} from '../../procedures/comparison/snapshot.js';
import type { Task } from '../../task/task.js';
import { removeInherited } from './attributes.js';
import type { StreamWriter } from './stream-writer.js';

const MAKING: Record<number, number> = {
  [Mode.FILE]: Command.MKFILE,
  [Mode.DIRECTORY]: Command.MKDIR,
  [Mode.SYMLINK]: Command.SYMLINK,
  [Mode.FIFO]: Command.MKFIFO,
  [Mode.SOCKET]: Command.MKSOCK,
};

/** Knows where everything is on the receiver, and sends the commands that make, move and remove names. */
export class Namespace {
  /** The directories whose attributes are to be sent at the end, as changes to their entries disturb them. */
  readonly touched = new RangeSet();
  /** The directories that have lost the xattrs which new files would inherit. */
  readonly withoutInheritedXattrs = new Set<number>();
  /** Directories below this number are in their final place, unless they never had to move. */
  private directoriesDone = 0;
  /** Old files below this number hold no name that they must lose. */
  private filesDone = 0;
  private readonly placedEarly = new Set<number>();
  private readonly temporaryNames = new Map<number, { name: Name; path: string }[]>();
  private readonly toRemove: number[] = [];
  private readonly finalPrefixes = new Prefixes();
  private readonly currentPrefixes = new Prefixes();
  private temporaryNameCount = 0;
  private lastTouched = 0;
  private lastPrepared = 0;

  constructor(
    private readonly out: StreamWriter,
    private readonly before: Snapshot | undefined,
    private readonly after: Snapshot,
  ) {
    this.touch(TOP);
  }

  /** Call it for each changed inode in turn, before the others. */
  begin(id: number): void {
    this.directoriesDone = this.filesDone = id;
  }

  /** Removes an inode that the new snapshot lacks. A directory must wait until it is empty. */
  *remove(old: InodeRecord): Task<void> {
    if (isDirectory(old)) this.toRemove.push(old.id);
    else {
      for (const name of old.names) this.out.command(Command.UNLINK, yield* this.leave(old.id, name));
      this.temporaryNames.delete(old.id);
    }
    this.filesDone = old.id + 1;
  }

  /** Makes or moves a directory, unless that has been done. */
  *updateDirectory(id: number): Task<void> {
    yield* this.place(id);
    this.touch(id);
    this.placedEarly.delete(id);
    this.directoriesDone = id + 1;
  }

  /** Gives anything but a directory its final names, and makes it if there is no `old`. Returns a path to it. */
  *updateFile(old: InodeRecord | undefined, record: InodeRecord): Task<string> {
    const { out } = this;
    const { id, names } = record;
    // This may park an old name of the file itself, so it comes before the file counts as done.
    for (const { parent } of names) if (this.finalPrefixes.get(parent) === undefined) yield* this.place(parent);
    this.filesDone = id + 1;
    const added = old ? namesMissingFrom(old, record) : names;
    const removed = old ? namesMissingFrom(record, old) : [];
    let path: string | undefined;
    for (const name of added) {
      const target = (this.finalPrefixes.get(name.parent) ?? (yield* this.place(name.parent))) + name.text;
      if (this.before) yield* this.freeName(name, target);
      this.touch(name.parent);
      const from = removed.pop();
      if (from) out.command(Command.RENAME, yield* this.leave(id, from)).path(Attribute.PATH_TO, target);
      else if (path === undefined && !old) yield* this.make(record, target);
      else {
        const existing = path ?? (yield* this.currentPath(id, (old as InodeRecord).names[0]));
        out.command(Command.LINK, target).path(Attribute.PATH_LINK, existing);
      }
      path ??= target;
    }
    for (const name of removed) out.command(Command.UNLINK, yield* this.leave(id, name));
    if (old) this.temporaryNames.delete(id);
    return path ?? (yield* this.finalPath(names[0]));
  }

  /** The path of a name of a file that is done. It may move directories, but none that lead to another such path. */
  *finalPath({ parent, text }: Name): Task<string> {
    return (yield* this.place(parent)) + text;
  }

  /** Once every inode is done, the directories to remove, the outermost first. */
  *directoriesToRemove(): Task<number[]> {
    this.begin(Infinity);
    const lengths = new Map<number, number>();
    for (const id of this.toRemove) lengths.set(id, (yield* this.currentPrefix(id)).length);
    return this.toRemove.sort((first, second) => (lengths.get(first) as number) - (lengths.get(second) as number));
  }

  *removeDirectory(id: number): Task<void> {
    const [name] = (yield* (this.before as Snapshot).directory(id)).names;
    this.out.command(Command.RMDIR, yield* this.leave(id, name));
  }

  /** Brings a directory and all above it to their final places, and gives its prefix. */
  *place(id: number, depth = 0): Task<string> {
    const known = this.finalPrefixes.get(id);
    if (known !== undefined) return known;
    requireDepth(depth);
    const record = yield* this.after.directory(id);
    const [name] = record.names;
    const path = (yield* this.place(name.parent, depth + 1)) + name.text;
    if (!this.isPlaced(id)) yield* this.moveOrMake(record, path);
    return this.finalPrefixes.keep(id, `${path}/`);
  }

  private isPlaced(directory: number): boolean {
    return directory < this.directoriesDone || this.placedEarly.has(directory);
  }

  /** A directory whose number was used again counts as the old one: all that matters of either is compared anyway. */
  private *moveOrMake(record: InodeRecord, path: string): Task<void> {
    const { id } = record;
    const [name] = record.names;
    const old = this.before && (yield* this.before.record(id));
    const from = old && isDirectory(old) ? old.names[0] : undefined;
    if (from && sameName(from, name)) return;
    if (this.before) yield* this.freeName(name, path);
    this.touch(name.parent);
    if (from) {
      this.out.command(Command.RENAME, yield* this.leave(id, from)).path(Attribute.PATH_TO, path);
      this.temporaryNames.delete(id);
      this.currentPrefixes.clear();
    } else yield* this.make(record, path);
    this.placedEarly.add(id);
  }

  private *make({ id, item, type, names }: InodeRecord, path: string): Task<void> {
    const { out } = this;
    const { parent } = names[0];
    if (this.before && parent !== this.lastPrepared && !this.withoutInheritedXattrs.has(parent)) {
      const old = yield* this.before.record((this.lastPrepared = parent));
      const directory = (yield* this.place(parent)).slice(0, -1);
      if (old && isDirectory(old) && removeInherited(out, directory, old)) this.withoutInheritedXattrs.add(parent);
    }
    const target = type === Mode.SYMLINK ? yield* this.after.target(id) : undefined;
    out.command(MAKING[type] ?? Command.MKNOD, path).u64(Attribute.INODE, id);
    if (target) out.bytes(Attribute.PATH_LINK, target);
    else if (type !== Mode.FILE && type !== Mode.DIRECTORY) {
      out.u64(Attribute.RDEV, toStatDevice(item.rdev)).u64(Attribute.MODE, item.mode);
    }
  }

  /** Parks whatever still has this name, in a directory that is in its final place. */
  private *freeName(name: Name, path: string): Task<void> {
    const holder = this.before && (yield* this.before.lookup(name));
    if (!holder) return;
    const { id } = holder;
    if (holder.isDirectory ? this.isPlaced(id) && isDirectory(yield* this.after.record(id)) : id < this.filesDone)
      return;
    const parking = yield* this.unusedName();
    this.out.command(Command.RENAME, path).path(Attribute.PATH_TO, parking);
    if (!this.temporaryNames.get(id)?.push({ name, path: parking }))
      this.temporaryNames.set(id, [{ name, path: parking }]);
    if (holder.isDirectory) this.currentPrefixes.clear();
  }

  private *unusedName(): Task<string> {
    for (;;) {
      const name = { parent: TOP, text: `parked-${++this.temporaryNameCount}` };
      const wasUsed = this.before && (yield* this.before.lookup(name));
      if (!wasUsed && !(yield* this.after.lookup(name))) return name.text;
    }
  }

  /** The path of an old name that is about to go. */
  private leave(id: number, name: Name): Task<string> {
    this.touch(name.parent);
    return this.currentPath(id, name);
  }

  /** Where a name of the old snapshot is now. */
  private *currentPath(id: number, name: Name, depth = 0): Task<string> {
    const parked = this.temporaryNames.get(id)?.find((entry) => sameName(entry.name, name));
    return parked?.path ?? (yield* this.currentPrefix(name.parent, depth)) + name.text;
  }

  private *currentPrefix(id: number, depth = 0): Task<string> {
    const known = this.currentPrefixes.get(id);
    if (known !== undefined) return known;
    requireDepth(depth);
    const [name] = (yield* (this.before as Snapshot).directory(id)).names;
    const now = this.isPlaced(id) ? yield* this.after.record(id) : undefined;
    const moved = now && isDirectory(now) && !sameName(now.names[0], name);
    const prefix = moved ? yield* this.place(id) : `${yield* this.currentPath(id, name, depth + 1)}/`;
    return this.currentPrefixes.keep(id, prefix);
  }

  private touch(directory: number): void {
    if (directory !== this.lastTouched) this.touched.add((this.lastTouched = directory), directory + 1);
  }
}
