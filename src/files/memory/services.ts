import type { Environment } from '../../base/environment.js';
import type { Compression } from '../../codec/compression.js';
import type { Holds } from '../../space/holds.js';
import type { MountQueues } from '../../transaction/mount-queues.js';
import type { HeatMap } from './heat.js';
import type { OpenFiles } from './open-files.js';
import type { SmallWrites } from './small-writes.js';
import type { Watchers } from './watchers.js';

/** The mount options that concern files. A remount replaces them. */
export interface FileSettings {
  readonly compression: Compression | undefined;
  readonly forceCompression: boolean;
  /** Read around whatever damage reading can do without. */
  readonly rescue: boolean;
  /** The most memory that data waiting to be written may take. */
  readonly dirtySize: number;
  readonly uid: number;
  readonly gid: number;
  readonly umask: number;
}

/** What the files of a mount share, whichever forest they are seen in. It outlives a rollback. */
export interface FileServices {
  readonly settings: FileSettings;
  readonly environment: Environment;
  /** The subvolume whose top directory is `/`. */
  readonly topSubvolume: number;
  readonly openFiles: OpenFiles;
  readonly watchers: Watchers;
  /** Present with `hotTrack`. */
  readonly heat: HeatMap | undefined;
  /** Present with `autodefrag`. */
  readonly smallWrites: SmallWrites | undefined;
  readonly queues: MountQueues;
  readonly holds: Holds;
  /** Tells the caller, once, of something that a call went on in spite of. */
  warn(warning: string): void;
  /** A subvolume has been deleted, and its tree waits to be dropped. */
  noteDeletedSubvolume(): void;
}
