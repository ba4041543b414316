import { BoundedMap } from '../../base/bounded-map.js';
import type { Entry } from '../directory/entries.js';
import { SequentialLookups } from '../directory/sequential-lookups.js';
import type { LoadedSubvolumes } from '../inode/inode.js';

const REMEMBERED_PATHS = 4096;

/** What walks remember, for one walker or for those of all views. */
export class PathCache {
  /** By the text that led to them. */
  readonly directories = new BoundedMap<string, Entry>(REMEMBERED_PATHS);
  lookups = new SequentialLookups();
  private changesSeen = 0;

  constructor(
    private readonly subvolumes: LoadedSubvolumes,
    /** Whether a remembered path also stands for the right to go there. */
    private readonly vouchesForRights = false,
  ) {}

  /** Forgets the paths, if any of them may no longer hold. */
  refresh(): void {
    const { directoryChanges, rightsChanges } = this.subvolumes;
    const changes = this.vouchesForRights ? directoryChanges + rightsChanges : directoryChanges;
    if (changes === this.changesSeen) return;
    this.directories.clear();
    this.lookups = new SequentialLookups();
    this.changesSeen = changes;
  }
}
