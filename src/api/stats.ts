import { allocatedBytes } from '../files/data/seek.js';
import type { Inode } from '../files/inode.js';
import { Mode } from '../format/inode-item.js';

/** The attributes of a file. @public */
export class Stats {
  constructor(
    /** The id of its subvolume. */
    readonly dev: number,
    /** Its inode number. */
    readonly ino: number,
    /** Its type and permissions. */
    readonly mode: number,
    /** How many names it has. */
    readonly nlink: number,
    /** In bytes. */
    readonly size: number,
    /** The space that it takes, in units of 512 bytes. */
    readonly blocks: number,
  ) {}

  /** Whether it is a regular file. */
  isFile(): boolean {
    return (this.mode & Mode.TYPE_MASK) === Mode.FILE;
  }

  /** Whether it is a directory. */
  isDirectory(): boolean {
    return (this.mode & Mode.TYPE_MASK) === Mode.DIRECTORY;
  }

  /** Whether it is a symbolic link. */
  isSymbolicLink(): boolean {
    return (this.mode & Mode.TYPE_MASK) === Mode.SYMLINK;
  }
}

export async function statsOf(inode: Inode): Promise<Stats> {
  const { mode, nlink } = inode.item;
  return new Stats(inode.subvolume.id, inode.id, mode, nlink, inode.size, (await allocatedBytes(inode)) / 512);
}
