import type { Timestamp } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import { allocatedBytes } from '../../files/data/allocated-bytes.js';
import type { Inode } from '../../files/inode/inode.js';
import { toStatDevice } from '../../format/device-number.js';
import { Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Path } from '../arguments/values.js';

const BLOCK_BYTES = 512;

/** What a `Stats` is made of, as plain data. */
export type Attributes = Readonly<
  Record<'dev' | 'mode' | 'nlink' | 'uid' | 'gid' | 'rdev' | 'blksize' | 'ino' | 'blocks', number> &
    Record<'atime' | 'mtime' | 'ctime' | 'birthtime', Timestamp> & { size: number | bigint }
>;

const EPOCH: Timestamp = { seconds: 0, nanoseconds: 0 };
const NO_ATTRIBUTES: Attributes = {
  ...{ dev: 0, mode: 0, nlink: 0, uid: 0, gid: 0, rdev: 0, blksize: 0, ino: 0, size: 0, blocks: 0 },
  ...{ atime: EPOCH, mtime: EPOCH, ctime: EPOCH, birthtime: EPOCH },
};

/** A `Temporal.Instant`, in a program that has its declaration. @public */
export type Instant = typeof globalThis extends { Temporal: { Instant: new (...args: never[]) => infer HostInstant } }
  ? HostInstant
  : unknown;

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

  readonly #attributes: Attributes;

  /** @internal */
  constructor(
    attributes = NO_ATTRIBUTES,
    count = Number as unknown as (value: number | bigint) => T,
    time = millisecondsOf as (value: Timestamp) => T,
  ) {
    super();
    this.#attributes = attributes;
    this.dev = count(attributes.dev);
    this.mode = count(attributes.mode);
    this.nlink = count(attributes.nlink);
    this.uid = count(attributes.uid);
    this.gid = count(attributes.gid);
    this.rdev = count(attributes.rdev);
    this.blksize = count(attributes.blksize);
    this.ino = count(attributes.ino);
    this.size = count(attributes.size);
    this.blocks = count(attributes.blocks);
    this.atimeMs = time(attributes.atime);
    this.mtimeMs = time(attributes.mtime);
    this.ctimeMs = time(attributes.ctime);
    this.birthtimeMs = time(attributes.birthtime);
  }

  /** What it was made of, from which another thread can make its like. @internal */
  static attributesOf(stats: Stats<number | bigint>): Attributes {
    return stats.#attributes;
  }

  /** `atimeMs` to the nanosecond, on a host that has `Temporal`. */
  get atimeInstant(): Instant {
    return instantOf(this.#attributes.atime);
  }

  set atimeInstant(instant: Instant) {
    keep(this, 'atimeInstant', instant);
  }

  /** `mtimeMs` to the nanosecond, on a host that has `Temporal`. */
  get mtimeInstant(): Instant {
    return instantOf(this.#attributes.mtime);
  }

  set mtimeInstant(instant: Instant) {
    keep(this, 'mtimeInstant', instant);
  }

  /** `ctimeMs` to the nanosecond, on a host that has `Temporal`. */
  get ctimeInstant(): Instant {
    return instantOf(this.#attributes.ctime);
  }

  set ctimeInstant(instant: Instant) {
    keep(this, 'ctimeInstant', instant);
  }

  /** `birthtimeMs` to the nanosecond, on a host that has `Temporal`. */
  get birthtimeInstant(): Instant {
    return instantOf(this.#attributes.birthtime);
  }

  set birthtimeInstant(instant: Instant) {
    keep(this, 'birthtimeInstant', instant);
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
  constructor(attributes = NO_ATTRIBUTES) {
    super(attributes, BigInt, (time) => nanosecondsOf(time) / 1_000_000n);
    this.atimeNs = nanosecondsOf(attributes.atime);
    this.mtimeNs = nanosecondsOf(attributes.mtime);
    this.ctimeNs = nanosecondsOf(attributes.ctime);
    this.birthtimeNs = nanosecondsOf(attributes.birthtime);
  }
}

/** How to get the attributes of a file. @public */
export interface StatOptions {
  /** Gives them exactly. */
  bigint?: boolean;
  /** With `false`, a path where nothing is gives `undefined`. */
  throwIfNoEntry?: boolean;
  /** Cancels the call. */
  signal?: AbortSignal;
}

/** A call that gives the attributes of the file at a path. @public */
export interface StatCall {
  /** As numbers, if the file exists. */
  (path: Path, options: StatOptions & { bigint?: false; throwIfNoEntry: false }): Promise<Stats | undefined>;
  /** Exactly, if the file exists. */
  (path: Path, options: StatOptions & { bigint: true; throwIfNoEntry: false }): Promise<BigIntStats | undefined>;
  /** As numbers. */
  (path: Path, options?: StatOptions & { bigint?: false }): Promise<Stats>;
  /** Exactly. */
  (path: Path, options: StatOptions & { bigint: true }): Promise<BigIntStats>;
  /** Either, as `bigint` says. */
  (path: Path, options?: StatOptions): Promise<Stats | BigIntStats>;
}

/** A date is made when it is first asked for: most callers never do, and four cost more than the rest of a `stat`. */
function keep(stats: object, name: string, value: unknown): void {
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

function instantOf(time: Timestamp): Instant {
  const { Temporal } = globalThis as { Temporal?: { Instant: new (nanoseconds: bigint) => Instant } };
  if (!Temporal) throw new BtrfsError('ERR_NO_TEMPORAL', 'this host has no Temporal: use the times in `bigint` stats');
  return new Temporal.Instant(nanosecondsOf(time));
}

function attributesOf({ item, subvolume, id }: Inode, size: number | bigint, bytes: number): Attributes {
  return {
    dev: subvolume.id,
    mode: item.mode,
    nlink: item.nlink,
    uid: item.uid,
    gid: item.gid,
    rdev: toStatDevice(item.rdev),
    blksize: subvolume.state.superblock.sectorSize,
    ino: id,
    size,
    blocks: bytes / BLOCK_BYTES,
    atime: item.atime,
    mtime: item.mtime,
    ctime: item.ctime,
    birthtime: item.otime,
  };
}

function* statsOf(inode: Inode): Task<Stats> {
  const bytes = yield* allocatedBytes(inode);
  return new Stats(attributesOf(inode, inode.size, bytes));
}

function* exactStatsOf(inode: Inode): Task<BigIntStats> {
  const bytes = yield* allocatedBytes(inode);
  return new BigIntStats(attributesOf(inode, inode.item.exactSize ?? inode.item.size, bytes));
}

/** The way to make the attributes that these options ask for. */
export function statsMaker(options?: StatOptions): (inode: Inode) => Task<Stats | BigIntStats> {
  return options?.bigint === true ? exactStatsOf : statsOf;
}
