// Names are put right one inode at a time, by two rules. A directory goes to its final place only after all its final
// ancestors have, so it can never be moved into itself, and then it stays. Whatever still holds a name that is needed is
// parked under a temporary one until its own turn comes.

import { RangeSet } from '../../base/range-set.js';
import { Mode } from '../../format/inode-item.js';
import { toStatDevice } from '../../format/device-number.js';
import { Attribute, Command } from '../../format/send-stream.js';
import { removeInherited } from './attributes.js';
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
  readonly stripped = new Set<number>();
  /** Directories below this number are in their final place, unless they never had to move. */
  private directoriesDone = 0;
  /** Old files below this number hold no name that they must lose. */
  private filesDone = 0;
  private readonly placedEarly = new Set<number>();
  private readonly parked = new Map<number, { name: Name; path: string }[]>();
  private readonly doomed: number[] = [];
  private readonly finalPrefixes = new Prefixes();
  private readonly currentPrefixes = new Prefixes();
  private parkings = 0;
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
  async remove(old: InodeRecord): Promise<void> {
    if (isDirectory(old)) this.doomed.push(old.id);
    else {
      for (const name of old.names) this.out.command(Command.UNLINK, await this.leave(old.id, name));
      this.parked.delete(old.id);
    }
    this.filesDone = old.id + 1;
  }

  /** Makes or moves a directory, unless that has been done. */
  async updateDirectory(id: number): Promise<void> {
    await this.place(id);
    this.touch(id);
    this.placedEarly.delete(id);
    this.directoriesDone = id + 1;
  }

  /** Gives anything but a directory its final names, and makes it if there is no `old`. Returns a path to it. */
  async updateFile(old: InodeRecord | undefined, record: InodeRecord): Promise<string> {
    const { out } = this;
    const { id, names } = record;
    // This may park an old name of the file itself, so it comes before the file counts as done.
    for (const { parent } of names) if (this.finalPrefixes.get(parent) === undefined) await this.place(parent);
    this.filesDone = id + 1;
    const added = old ? namesMissingFrom(old, record) : names;
    const removed = old ? namesMissingFrom(record, old) : [];
    let path: string | undefined;
    for (const name of added) {
      const target = (this.finalPrefixes.get(name.parent) ?? (await this.place(name.parent))) + name.text;
      if (this.before) await this.vacate(name, target);
      this.touch(name.parent);
      const from = removed.pop();
      if (from) out.command(Command.RENAME, await this.leave(id, from)).path(Attribute.PATH_TO, target);
      else if (path === undefined && !old) await this.make(record, target);
      else {
        const existing = path ?? (await this.currentPath(id, (old as InodeRecord).names[0]));
        out.command(Command.LINK, target).path(Attribute.PATH_LINK, existing);
      }
      path ??= target;
    }
    for (const name of removed) out.command(Command.UNLINK, await this.leave(id, name));
    if (old) this.parked.delete(id);
    return path ?? this.finalPath(names[0]);
  }

  /** The path of a name of a file that is done. It may move directories, but none that lead to another such path. */
  async finalPath({ parent, text }: Name): Promise<string> {
    return (await this.place(parent)) + text;
  }

  /** Once every inode is done, the directories to remove, the outermost first. */
  async doomedDirectories(): Promise<number[]> {
    this.begin(Infinity);
    const lengths = new Map<number, number>();
    for (const id of this.doomed) lengths.set(id, (await this.currentPrefix(id)).length);
    return this.doomed.sort((first, second) => (lengths.get(first) as number) - (lengths.get(second) as number));
  }

  async removeDirectory(id: number): Promise<void> {
    const [name] = (await (this.before as Snapshot).directory(id)).names;
    this.out.command(Command.RMDIR, await this.leave(id, name));
  }

  /** Brings a directory and all above it to their final places, and gives its prefix. */
  async place(id: number, depth = 0): Promise<string> {
    const known = this.finalPrefixes.get(id);
    if (known !== undefined) return known;
    requireDepth(depth);
    const record = await this.after.directory(id);
    const [name] = record.names;
    const path = (await this.place(name.parent, depth + 1)) + name.text;
    if (!this.isPlaced(id)) await this.moveOrMake(record, path);
    return this.finalPrefixes.keep(id, `${path}/`);
  }

  private isPlaced(directory: number): boolean {
    return directory < this.directoriesDone || this.placedEarly.has(directory);
  }

  /** A directory whose number was used again counts as the old one: all that matters of either is compared anyway. */
  private async moveOrMake(record: InodeRecord, path: string): Promise<void> {
    const { id } = record;
    const [name] = record.names;
    const old = await this.before?.record(id);
    const from = old && isDirectory(old) ? old.names[0] : undefined;
    if (from && sameName(from, name)) return;
    if (this.before) await this.vacate(name, path);
    this.touch(name.parent);
    if (from) {
      this.out.command(Command.RENAME, await this.leave(id, from)).path(Attribute.PATH_TO, path);
      this.parked.delete(id);
      this.currentPrefixes.clear();
    } else await this.make(record, path);
    this.placedEarly.add(id);
  }

  private async make({ id, item, type, names }: InodeRecord, path: string): Promise<void> {
    const { out } = this;
    const { parent } = names[0];
    if (this.before && parent !== this.lastPrepared && !this.stripped.has(parent)) {
      const old = await this.before.record((this.lastPrepared = parent));
      const directory = (await this.place(parent)).slice(0, -1);
      if (old && isDirectory(old) && removeInherited(out, directory, old)) this.stripped.add(parent);
    }
    const target = type === Mode.SYMLINK ? await this.after.target(id) : undefined;
    out.command(MAKING[type] ?? Command.MKNOD, path).u64(Attribute.INODE, id);
    if (target) out.bytes(Attribute.PATH_LINK, target);
    else if (type !== Mode.FILE && type !== Mode.DIRECTORY) {
      out.u64(Attribute.RDEV, toStatDevice(item.rdev)).u64(Attribute.MODE, item.mode);
    }
  }

  /** Parks whatever still has this name, in a directory that is in its final place. */
  private async vacate(name: Name, path: string): Promise<void> {
    const holder = await this.before?.lookup(name);
    if (!holder) return;
    const { id } = holder;
    if (holder.isDirectory ? this.isPlaced(id) && isDirectory(await this.after.record(id)) : id < this.filesDone)
      return;
    const parking = await this.unusedName();
    this.out.command(Command.RENAME, path).path(Attribute.PATH_TO, parking);
    if (!this.parked.get(id)?.push({ name, path: parking })) this.parked.set(id, [{ name, path: parking }]);
    if (holder.isDirectory) this.currentPrefixes.clear();
  }

  private async unusedName(): Promise<string> {
    for (;;) {
      const name = { parent: TOP, text: `parked-${++this.parkings}` };
      if (!(await this.before?.lookup(name)) && !(await this.after.lookup(name))) return name.text;
    }
  }

  /** The path of an old name that is about to go. */
  private leave(id: number, name: Name): Promise<string> {
    this.touch(name.parent);
    return this.currentPath(id, name);
  }

  /** Where a name of the old snapshot is now. */
  private async currentPath(id: number, name: Name, depth = 0): Promise<string> {
    const parked = this.parked.get(id)?.find((entry) => sameName(entry.name, name));
    return parked?.path ?? (await this.currentPrefix(name.parent, depth)) + name.text;
  }

  private async currentPrefix(id: number, depth = 0): Promise<string> {
    const known = this.currentPrefixes.get(id);
    if (known !== undefined) return known;
    requireDepth(depth);
    const [name] = (await (this.before as Snapshot).directory(id)).names;
    const now = this.isPlaced(id) ? await this.after.record(id) : undefined;
    const moved = now && isDirectory(now) && !sameName(now.names[0], name);
    const prefix = moved ? await this.place(id) : `${await this.currentPath(id, name, depth + 1)}/`;
    return this.currentPrefixes.keep(id, prefix);
  }

  private touch(directory: number): void {
    if (directory !== this.lastTouched) this.touched.add((this.lastTouched = directory), directory + 1);
  }
}
