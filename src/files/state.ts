import type { Superblock } from '../format/superblock.js';
import { BackrefSource } from '../space/backrefs/source.js';
import type { Space } from '../space/space.js';
import type { Task } from '../task/task.js';
import type { Access, Change, Handle, Turn } from '../transaction/access.js';
import type { Forest } from '../transaction/forest.js';
import type { CommitParticipant } from '../transaction/handle.js';
import type { SpaceNeed } from '../transaction/space-need.js';
import { SequentialReads } from './data/sequential-reads.js';
import { Writeback } from './data/writeback.js';
import type { Entry } from './directory/entries.js';
import { LoadedSubvolumes } from './inode/inode.js';
import { FsyncLog } from './log/fsync-log.js';
import { DecodedExtents } from './memory/decoded-extents.js';
import { LogNotes } from './memory/log-notes.js';
import type { FileServices } from './memory/services.js';
import type { PathState } from './path/resolve.js';
import { PathWalker, topOf } from './path/walk.js';

/** A call that may change files, before or between its changes. */
export type Writer = Handle<FileState>;
/** A change to files that is under way. */
export type FileChange = Change<FileState>;
/** The way to the files: of the mount, or of a user transaction. */
export type FileAccess = Access<FileState>;

/** Frees some space for a call that lacks it, such as that of a deleted subvolume. Tells whether it did. */
export type Reclaim = (change: FileChange, need: SpaceNeed) => Task<boolean>;

/** Puts together what is remembered about the files of one forest. Each folder here sees only its own part. */
export class FileState implements PathState, CommitParticipant<FileState> {
  readonly superblock: Superblock;
  readonly subvolumes: LoadedSubvolumes = new LoadedSubvolumes(this);
  readonly logNotes = new LogNotes();
  readonly decoded = new DecodedExtents();
  readonly sequentialReads = new SequentialReads();
  readonly writeback: Writeback;
  readonly log = new FsyncLog();
  readonly paths = new PathWalker(this.subvolumes, { top: () => this.mountedTop() });
  /** For walks from an extent to its owners. */
  readonly backrefs: BackrefSource;

  constructor(
    readonly services: FileServices,
    readonly reclaim: Reclaim,
    readonly forest: Forest,
    /** Absent if the forest cannot change. */
    readonly space: Space | undefined,
  ) {
    this.superblock = forest.superblock;
    this.writeback = new Writeback(this);
    this.backrefs = new BackrefSource(forest, space);
  }

  get dirty(): boolean {
    return this.writeback.dirty;
  }

  flush(turn: Turn<FileState>): Task<void> {
    return this.writeback.flush(turn);
  }

  beforeCommit(): void {
    this.writeback.trim();
    this.log.retire();
    this.logNotes.clear();
  }

  abandon(): Task<void> {
    return this.writeback.drain();
  }

  private *mountedTop(): Task<Entry> {
    return topOf(yield* this.subvolumes.get(this.services.topSubvolume));
  }
}
