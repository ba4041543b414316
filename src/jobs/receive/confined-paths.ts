import { BtrfsError } from '../../base/errors.js';
import { type Entry, lookup } from '../../files/directory/entries.js';
import { type Inode, loadInode } from '../../files/inode/inode.js';
import type { Subvolume } from '../../files/inode/subvolume.js';
import { encodeName, entryAt, type Place } from '../../files/path/walk.js';
import { ObjectId } from '../../format/constants.js';
import { EntryType } from '../../format/dir-item.js';
import type { Task } from '../../task/task.js';
import { malformed } from './parser.js';

const REMEMBERED_DIRECTORIES = 4096;

/** The bytes of one name from a stream. */
export function streamName(text: string): Uint8Array {
  if (text !== '' && text !== '.' && text !== '..' && !text.includes('\0') && !text.includes('/'))
    return encodeName(text);
  throw malformed("a path in a stream must stay inside its subvolume: no leading or double slash, '.', '..' or NUL");
}

/** Follows the paths of a stream inside one subvolume: through no symlink, no `..` and no other subvolume. */
export class ConfinedPaths {
  private readonly top: Entry;
  private readonly directories = new Map<string, Entry>();

  constructor(readonly subvolume: Subvolume) {
    this.top = { subvolume, id: ObjectId.FIRST_FREE, type: EntryType.DIRECTORY, parent: undefined, name: '' };
  }

  /** Where a path ends. The top, whose path is empty, is no such place. */
  *locate(path: string): Task<Place> {
    const cut = path.lastIndexOf('/');
    const text = path.slice(cut + 1);
    const name = streamName(text);
    const prefix = path.slice(0, Math.max(cut, 0));
    const directory = cut < 0 ? this.top : (this.directories.get(prefix) ?? (yield* this.walk(prefix)));
    const entry = yield* lookup(directory, name, text);
    return { directory, text, name, entry: entry && this.confine(entry), slashed: false };
  }

  *inode(path: string): Task<Inode> {
    return yield* loadInode(path === '' ? this.top : (this.directories.get(path) ?? entryAt(yield* this.locate(path))));
  }

  /** Call it when a directory has been moved or removed. */
  forget(): void {
    this.directories.clear();
  }

  private *walk(path: string): Task<Entry> {
    let directory = this.top;
    for (const text of path.split('/')) {
      const entry = yield* lookup(directory, streamName(text), text);
      if (!entry) throw new BtrfsError('ENOENT');
      if (entry.type === EntryType.SYMLINK) throw malformed('a path in a stream cannot lead through a symbolic link');
      if (entry.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
      directory = this.confine(entry);
    }
    if (this.directories.size >= REMEMBERED_DIRECTORIES) this.forget();
    this.directories.set(path, directory);
    return directory;
  }

  private confine(entry: Entry): Entry {
    if (entry.subvolume === this.subvolume) return entry;
    throw malformed('a path in a stream cannot lead into another subvolume');
  }
}
