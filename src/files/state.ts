import type { Superblock } from '../format/superblock.js';
import { BackrefSource } from '../space/backrefs/source.js';
import type { Space } from '../space/space.js';
import type { Task } from '../task/task.js';
import type { Access, Change, Handle, Turn } from '../transaction/access.js';
import type { Forest } from '../transaction/forest.js';
import type { CommitParticipant } from '../transaction/handle.js';
import type { SpaceNeed } from '../transaction/space-need.js';
import { reveals } from './access/confinement.js';
import { SequentialReads } from './data/sequential-reads.js';
import { Writeback } from './data/writeback.js';
import type { Entry } from './directory/entries.js';
import { LoadedSubvolumes } from './inode/inode.js';
import { FsyncLog } from './log/fsync-log.js';
import { type Caller, type Scope, VOLUME_OWNER } from './memory/caller.js';
import { DecodedExtents } from './memory/decoded-extents.js';
import { LogNotes } from './memory/log-notes.js';
import type { InodeId } from './memory/open-files.js';
import type { FileServices } from './memory/services.js';
import { PathCache } from './path/path-cache.js';
import type { PathState } from './path/resolve.js';
import { ViewRules } from './path/view-rules.js';
import { PathWalker, topOf } from './path/walk.js';

/** A call that may change files, before or between its changes. */
export type Writer = Handle<FileState>;
/** A change to files that is under way. */
export type FileChange = Change<FileState>;
/** The way to the files: of the mount, or of a user transaction. */
export type FileAccess = Access<FileState>;

/** Frees some space for a call that lacks it, such as that of a deleted subvolume. Tells whether it did. */
export type Reclaim = (change: FileChange, need: SpaceNeed) => Task<boolean>;

/**
 * Puts together what is remembered about the files of one forest. Each folder here sees only its own part. A call
 * through a view gets a sibling, which shares all of it but the caller and the way paths are followed.
 */
export class FileState implements PathState, CommitParticipant<FileState> {
  readonly superblock: Superblock;
  readonly subvolumes: LoadedSubvolumes;
  readonly logNotes: LogNotes;
  readonly decoded: DecodedExtents;
  readonly sequentialReads: SequentialReads;
  readonly writeback: Writeback;
  readonly log: FsyncLog;
  /** For walks from an extent to its owners. */
  readonly backrefs: BackrefSource;
  readonly caller: Caller;
  readonly paths: PathWalker;
  private readonly pathsOfViews: PathCache;

  constructor(
    readonly services: FileServices,
    readonly reclaim: Reclaim,
    readonly forest: Forest,
    /** Absent if the forest cannot change. */
    readonly space: Space | undefined,
    sibling?: FileState,
    readonly scope: Scope | undefined = undefined,
  ) {
    this.superblock = sibling?.superblock ?? forest.superblock;
    this.subvolumes = sibling?.subvolumes ?? new LoadedSubvolumes(this);
    this.logNotes = sibling?.logNotes ?? new LogNotes();
    this.decoded = sibling?.decoded ?? new DecodedExtents();
    this.sequentialReads = sibling?.sequentialReads ?? new SequentialReads();
    this.writeback = sibling?.writeback ?? new Writeback(this);
    this.log = sibling?.log ?? new FsyncLog();
    this.backrefs = sibling?.backrefs ?? new BackrefSource(forest, space);
    this.pathsOfViews = sibling?.pathsOfViews ?? new PathCache(this.subvolumes, true);
    this.caller = scope?.caller ?? VOLUME_OWNER;
    this.paths = scope
      ? new PathWalker(this.pathsOfViews, new ViewRules(this, scope), scope.cacheKey)
      : new PathWalker(new PathCache(this.subvolumes), { top: () => this.mountedTop() });
  }

  /** The same files for one call through a view. */
  within(scope: Scope): FileState {
    return new FileState(this.services, this.reclaim, this.forest, this.space, this, scope);
  }

  reveals(scope: Scope, place: InodeId, below: readonly InodeId[]): Task<boolean> {
    return reveals(this, scope, place, below);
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

  /** Forgets what reads have found out, in every walker of paths too. */
  forgetLearned(): void {
    this.subvolumes.directoryChanges++;
    this.backrefs.forget();
    this.decoded.clear();
    this.sequentialReads.clear();
  }

  abandon(): Task<void> {
    return this.writeback.drain();
  }

  private *mountedTop(): Task<Entry> {
    return topOf(yield* this.subvolumes.get(this.services.topSubvolume));
  }
}
