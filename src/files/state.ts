import type { Superblock } from '../format/superblock.js';
import { BackrefSource } from '../space/backrefs/source.js';
import type { Space } from '../space/space.js';
import type { Task } from '../task/task.js';
import type { Access } from '../transaction/access.js';
import type { Forest } from '../transaction/forest.js';
import type { CommitParticipant, Handle } from '../transaction/handle.js';
import type { SpaceNeed } from '../transaction/space-need.js';
import type { Tree } from '../tree/tree.js';
import { DecodedExtents } from './data/decoded-extents.js';
import { SequentialReads } from './data/sequential-reads.js';
import { Writeback } from './data/writeback.js';
import type { Entry } from './directory/entries.js';
import { SequentialLookups } from './directory/sequential-lookups.js';
import { Subvolume } from './inode/subvolume.js';
import { FsyncLog } from './log/fsync-log.js';
import type { FileServices } from './services.js';

/** A call that may change files. */
export type Writer = Handle<FileState>;
/** The way to the files: of the mount, or of a user transaction. */
export type FileAccess = Access<FileState>;

/** What is remembered about the files of one forest: the live one, or a commit. */
export class FileState implements CommitParticipant<FileState> {
  /** The volume's fixed sizes and features. */
  readonly superblock: Superblock;
  /** Directories by the path text that led to them. It is cleared when a directory is moved or removed. */
  readonly directories = new Map<string, Entry>();
  readonly lookups = new SequentialLookups();
  /** For walks from an extent to its owners. */
  readonly backrefs: BackrefSource;
  readonly decoded = new DecodedExtents();
  readonly sequentialReads = new SequentialReads();
  readonly writeback = new Writeback(this);
  /** The fsync log of the running transaction. */
  log = new FsyncLog();
  /** The id for the next new subvolume, once it is known. */
  nextSubvolumeId: number | undefined = undefined;
  private readonly subvolumes = new Map<number, Subvolume>();

  constructor(
    readonly services: FileServices,
    readonly forest: Forest,
    /** Absent if the forest cannot change. */
    readonly space: Space | undefined,
  ) {
    this.superblock = forest.superblock;
    this.backrefs = new BackrefSource(forest, space);
  }

  get dirty(): boolean {
    return this.writeback.dirty;
  }

  /** A subvolume that must exist. */
  *subvolume(id: number): Task<Subvolume> {
    return this.subvolumes.get(id) ?? this.subvolumeOf(yield* this.forest.tree(id));
  }

  subvolumeOf(tree: Tree): Subvolume {
    let subvolume = this.subvolumes.get(tree.id);
    if (!subvolume) this.subvolumes.set(tree.id, (subvolume = new Subvolume(this, tree)));
    return subvolume;
  }

  /** Forgets a subvolume whose tree has been dropped. */
  forgetSubvolume(id: number): void {
    this.subvolumes.delete(id);
  }

  flush(writer: Writer): Task<void> {
    return this.writeback.flush(writer);
  }

  beforeCommit(): void {
    this.writeback.trim();
    this.log.retire();
    this.log = new FsyncLog();
  }

  reclaim(writer: Writer, need: SpaceNeed): Task<boolean> {
    return this.services.reclaim(writer, need);
  }

  abandon(): Task<void> {
    return this.writeback.drain();
  }
}
