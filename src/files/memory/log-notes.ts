import { RangeSet } from '../../base/range-set.js';
import type { NotedInode } from './open-files.js';

/** Past this many notes, tracking stops and the next fsync commits. */
const MAX_NOTES = 16_384;

/** What an fsync must know of one inode. */
export interface InodeNotes {
  /** Where file extents have changed since the last commit or the last fsync. */
  ranges: RangeSet;
  /** Its names changed or it took part in a reflink, which we leave to a commit. */
  needsFullCommit: boolean;
  /** As a directory, it lost an entry, whose name a new file could have taken. */
  lostEntry: boolean;
  /** How it was when it was last logged. */
  logged: { readonly size: number; readonly sequence: number } | undefined;
}

/** What the running transaction has done, as far as it decides what an fsync writes. */
export class LogNotes {
  /** Something has happened that no log can express, or too much to remember. */
  needsCommit = false;
  private notes = 0;
  private readonly bySubvolume = new Map<number, Map<number, InodeNotes>>();

  find(root: number, inode: number): InodeNotes | undefined {
    return this.bySubvolume.get(root)?.get(inode);
  }

  of(root: number, inode: number): InodeNotes {
    let inodes = this.bySubvolume.get(root);
    if (!inodes) this.bySubvolume.set(root, (inodes = new Map()));
    let changes = inodes.get(inode);
    if (!changes) {
      changes = { ranges: new RangeSet(), needsFullCommit: false, lostEntry: false, logged: undefined };
      inodes.set(inode, changes);
      this.count();
    }
    return changes;
  }

  /** A file's extents in `[start, end)` are about to change. A new file needs no note until it has been logged. */
  noteExtents({ subvolume, id, item }: NotedInode, generation: number, start: number, end: number): void {
    if (this.needsCommit) return;
    const changes = item.generation === generation ? this.find(subvolume.id, id) : this.of(subvolume.id, id);
    if (!changes) return;
    if (!changes.ranges.overlaps(start - 1, end + 1)) this.count();
    changes.ranges.add(start, end);
  }

  noteNeedsFullCommit(root: number, inode: number): void {
    if (!this.needsCommit) this.of(root, inode).needsFullCommit = true;
  }

  /** A directory has lost its entry for `inode`. If that is a directory, the path of any file may have changed. */
  noteRemoval(directory: NotedInode, inode: number, isDirectory: boolean): void {
    this.needsCommit ||= isDirectory;
    if (this.needsCommit) return;
    this.of(directory.subvolume.id, directory.id).lostEntry = true;
    this.noteNeedsFullCommit(directory.subvolume.id, inode);
  }

  /** A commit has made all of it durable. */
  clear(): void {
    this.needsCommit = false;
    this.notes = 0;
    this.bySubvolume.clear();
  }

  private count(): void {
    this.needsCommit ||= ++this.notes > MAX_NOTES;
  }
}
