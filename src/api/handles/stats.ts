import type { Timestamp } from '../../base/environment.js';
import { allocatedBytes } from '../../files/data/allocated-bytes.js';
import type { Inode } from '../../files/inode/inode.js';
import { toStatDevice } from '../../format/device-number.js';
import { Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Path } from '../arguments/values.js';

const BLOCK_BYTES = 512;

/** Tells what kind of file something is. @public */
export abstract class FileKind {
  /** Whether it is a regular file. */
  isFile(): boolean {
    return this.typeBits === Mode.FILE;
  }

  /** Whether it is a directory. */
  isDirectory(): boolean {
    return this.typeBits === Mode.DIRECTORY;
  }

  /** Whether it is a symbolic link. */
  isSymbolicLink(): boolean {
    return this.typeBits === Mode.SYMLINK;
  }

  /** Whether it is a block device. */
  isBlockDevice(): boolean {
    return this.typeBits === Mode.BLOCK_DEVICE;
  }

  /** Whether it is a character device. */
  isCharacterDevice(): boolean {
    return this.typeBits === Mode.CHARACTER_DEVICE;
  }

  /** Whether it is a FIFO. */
  isFIFO(): boolean {
    return this.typeBits === Mode.FIFO;
  }

  /** Whether it is a socket. */
  isSocket(): boolean {
    return this.typeBits === Mode.SOCKET;
  }

  /** @internal */
  protected get typeBits(): number {
    return 0;
  }
}

/** The attributes of a file, as numbers unless they were asked for as `bigint`s. @public */
export class Stats<T extends number | bigint = number> extends FileKind {
  /** The id of its subvolume. */
  dev: T;
  /** Its type and permissions. */
  mode: T;
  /** How many names it has. For a directory that is 1, as always on btrfs. */
  nlink: T;
  /** Its owner. */
  uid: T;
  /** Its group. */
  gid: T;
  /** For a device node, the device's number as Linux's `makedev` gives it. */
  rdev: T;
  /** The volume's sector size. */
  blksize: T;
  /** Its inode number, unique within the subvolume. */
  ino: T;
  /** In bytes. */
  size: T;
  /** The space that it takes before compression, in units of 512 bytes. */
  blocks: T;
  /** The last access that was recorded, in milliseconds since 1970. Reading does not change it. */
  atimeMs: T;
  /** The last change of its contents. */
  mtimeMs: T;
  /** The last change of any kind. */
  ctimeMs: T;
  /** Its creation. */
  birthtimeMs: T;

  /** @internal */
  constructor(inode: Inode, size: T, bytes: number, count: (value: number) => T, time: (value: Timestamp) => T) {
    super();
    const { item, subvolume } = inode;
    this.dev = count(subvolume.id);
    this.mode = count(item.mode);
    this.nlink = count(item.nlink);
    this.uid = count(item.uid);
    this.gid = count(item.gid);
    this.rdev = count(toStatDevice(item.rdev));
    this.blksize = count(subvolume.state.superblock.sectorSize);
    this.ino = count(inode.id);
    this.size = size;
    this.blocks = count(bytes / BLOCK_BYTES);
    this.atimeMs = time(item.atime);
    this.mtimeMs = time(item.mtime);
    this.ctimeMs = time(item.ctime);
    this.birthtimeMs = time(item.otime);
  }

  /** `atimeMs` as a date. */
  get atime(): Date {
    return (this.atime = dateOf(this.atimeMs));
  }

  set atime(date: Date) {
    keep(this, 'atime', date);
  }

  /** `mtimeMs` as a date. */
  get mtime(): Date {
    return (this.mtime = dateOf(this.mtimeMs));
  }

  set mtime(date: Date) {
    keep(this, 'mtime', date);
  }

  /** `ctimeMs` as a date. */
  get ctime(): Date {
    return (this.ctime = dateOf(this.ctimeMs));
  }

  set ctime(date: Date) {
    keep(this, 'ctime', date);
  }

  /** `birthtimeMs` as a date. */
  get birthtime(): Date {
    return (this.birthtime = dateOf(this.birthtimeMs));
  }

  set birthtime(date: Date) {
    keep(this, 'birthtime', date);
  }

  /** @internal */
  protected override get typeBits(): number {
    return Number(this.mode) & Mode.TYPE_MASK;
  }
}

/** The attributes of a file, exactly. @public */
export class BigIntStats extends Stats<bigint> {
  /** `atimeMs` in nanoseconds. */
  atimeNs: bigint;
  /** `mtimeMs` in nanoseconds. */
  mtimeNs: bigint;
  /** `ctimeMs` in nanoseconds. */
  ctimeNs: bigint;
  /** `birthtimeMs` in nanoseconds. */
  birthtimeNs: bigint;

  /** @internal */
  constructor(inode: Inode, bytes: number) {
    const { item } = inode;
    super(inode, item.exactSize ?? BigInt(item.size), bytes, BigInt, (time) => nanosecondsOf(time) / 1_000_000n);
    this.atimeNs = nanosecondsOf(item.atime);
    this.mtimeNs = nanosecondsOf(item.mtime);
    this.ctimeNs = nanosecondsOf(item.ctime);
    this.birthtimeNs = nanosecondsOf(item.otime);
  }
}

/** A call that gives the attributes of the file at a path. @public */
export interface StatCall {
  /** As numbers. */
  (path: Path, options?: { bigint?: false }): Promise<Stats>;
  /** Exactly. */
  (path: Path, options: { bigint: true }): Promise<BigIntStats>;
  /** Either, as `bigint` says. */
  (path: Path, options?: { bigint?: boolean }): Promise<Stats | BigIntStats>;
}

/** A date is made when it is first asked for: most callers never do, and four cost more than the rest of a `stat`. */
function keep(stats: object, name: string, value: Date): void {
  Object.defineProperty(stats, name, { value, enumerable: true, writable: true, configurable: true });
}

function dateOf(milliseconds: number | bigint): Date {
  return new Date(Math.round(Number(milliseconds)));
}

function millisecondsOf({ seconds, nanoseconds }: Timestamp): number {
  return seconds * 1000 + nanoseconds / 1e6;
}

function nanosecondsOf({ seconds, nanoseconds }: Timestamp): bigint {
  return BigInt(seconds) * 1_000_000_000n + BigInt(nanoseconds);
}

export function* statsOf(inode: Inode): Task<Stats> {
  const bytes = yield* allocatedBytes(inode);
  return new Stats(inode, inode.size, bytes, Number, millisecondsOf);
}

function* exactStatsOf(inode: Inode): Task<BigIntStats> {
  return new BigIntStats(inode, yield* allocatedBytes(inode));
}

/** The way to make the attributes that these options ask for. */
export function statsMaker(options?: { bigint?: boolean }): (inode: Inode) => Task<Stats | BigIntStats> {
  return options?.bigint === true ? exactStatsOf : statsOf;
}
