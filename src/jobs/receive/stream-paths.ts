import type { Entry, Slot } from '../../files/directory/entries.js';
import type { Inode, Subvolume } from '../../files/inode/inode.js';
import { loadInode } from '../../files/inode/storage.js';
import { PathCache } from '../../files/path/path-cache.js';
import { entryAt } from '../../files/path/resolve.js';
import { PathWalker, type Place, topOf, type WalkRules } from '../../files/path/walk.js';
import { EntryType } from '../../format/dir-item.js';
import { ready, type Task } from '../../task/task.js';
import { malformed } from './parser.js';

const UNFIT_PATH = /(?:^|\/)\.{0,2}(?:\/|$)|\0/;

/** Refuses a path that is not made of ordinary names, or with `isName`, of just one. */
export function requireStreamPath(path: string, isName = false): void {
  if (!UNFIT_PATH.test(path) && !(isName && path.includes('/'))) return;
  throw malformed("a path in a stream must stay inside its subvolume: no leading or double slash, '.', '..' or NUL");
}

/** Where a path ends whose last name is known to be an ordinary one. */
export function locateName(walker: PathWalker, path: string): Task<Place & Slot> {
  return walker.locate(path, 'never') as Task<Place & Slot>;
}

/** Keeps the paths of a stream inside one subvolume: they lead through no symlink, no `..` and no other subvolume. */
export class StreamPaths implements WalkRules {
  readonly anyLength = true;
  private readonly walker: PathWalker;

  constructor(readonly subvolume: Subvolume) {
    this.walker = new PathWalker(new PathCache(subvolume.state.subvolumes), this);
  }

  top(): Task<Entry> {
    return ready(topOf(this.subvolume));
  }

  admit({ type, subvolume }: Entry, isLast: boolean): void {
    if (type === EntryType.SYMLINK && !isLast)
      throw malformed('a path in a stream cannot lead through a symbolic link');
    if (subvolume !== this.subvolume) throw malformed('a path in a stream cannot lead into another subvolume');
  }

  /** Where a path ends. The top, whose path is empty, is no such place. */
  locate(path: string): Task<Place & Slot> {
    requireStreamPath(path);
    return locateName(this.walker, path);
  }

  *inode(path: string): Task<Inode> {
    return yield* loadInode(path === '' ? topOf(this.subvolume) : entryAt(yield* this.locate(path)));
  }
}
