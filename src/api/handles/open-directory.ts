import { BtrfsError, ignore } from '../../base/errors.js';
import { type ListedEntry, listEntries } from '../../files/directory/listing.js';
import type { FileState } from '../../files/state.js';
import { EntryType } from '../../format/dir-item.js';
import { ReadWriteLock } from '../../task/locks.js';
import type { Task } from '../../task/task.js';
import type { NameEncoder } from '../arguments/encodings.js';
import { constants, toOpenFlags } from '../arguments/open-flags.js';
import { join } from '../arguments/path-text.js';
import { type Context, inspectAt } from '../context.js';
import { Dirent } from './dirent.js';
import { OpenFile } from './open-file.js';

const LISTING = toOpenFlags(constants.O_RDONLY | constants.O_DIRECTORY);

/** One directory, read in batches. As on Linux, it shows no name that was made after it was opened. */
class Listing {
  private from = 0;
  private batch: ListedEntry[] = [];

  private constructor(
    readonly path: string,
    readonly file: OpenFile,
    private readonly endIndex: number,
    private readonly batchSize: number,
  ) {}

  static open(context: Context, path: string, batchSize: number): Task<Listing> {
    return inspectAt(context, 'opendir', path, (state) => Listing.openIn(state, context, path, batchSize));
  }

  private static *openIn(state: FileState, context: Context, path: string, batchSize: number): Task<Listing> {
    const file = yield* OpenFile.openForReading(context, state, path, LISTING);
    try {
      const endIndex = yield* (yield* state.subvolumes.get(file.id.root)).nextIndex(file.id.inode);
      return new Listing(path, file, endIndex, batchSize);
    } catch (error) {
      file.scheduler.background(file.close(), ignore);
      throw error;
    }
  }

  openChild(path: string): Task<Listing> {
    return Listing.open(this.file.context, path, this.batchSize);
  }

  *next(): Task<ListedEntry | undefined> {
    if (this.batch.length === 0 && this.from < this.endIndex) {
      const entries = yield* this.file.inspect('readdir', ({ subvolume, id }) =>
        listEntries(subvolume.tree, id, this.from, this.batchSize),
      );
      this.from = entries.length < this.batchSize ? this.endIndex : entries[entries.length - 1].index + 1;
      this.batch = entries.filter(({ index }) => index < this.endIndex).reverse();
    }
    return this.batch.pop();
  }
}

/** The error for a call on a directory that has been closed. */
export function directoryClosed(): BtrfsError {
  return new BtrfsError('ERR_DIR_CLOSED', 'the directory has been closed');
}

/** How a directory is read. */
interface Reading {
  readonly batchSize: number;
  readonly encode: NameEncoder;
  readonly recursive: boolean;
}

/** The state and the calls of a `Dir`. The calls take turns. */
export class OpenDirectory {
  private listing: Listing | undefined;
  /** The directories that a recursive walk has yet to enter. */
  private readonly unvisited: string[] = [];
  private readonly turn = new ReadWriteLock();

  private constructor(
    listing: Listing,
    private readonly reading: Reading,
  ) {
    this.listing = listing;
  }

  static *open(context: Context, path: string, reading: Reading): Task<OpenDirectory> {
    return new OpenDirectory(yield* Listing.open(context, path, reading.batchSize), reading);
  }

  /** The next entry, or null after the last. */
  *read(): Task<Dirent<unknown> | null> {
    const { encode, recursive } = this.reading;
    yield* this.turn.lock();
    try {
      for (;;) {
        const listing = this.requireOpen();
        const entry = yield* listing.next();
        if (entry) {
          if (recursive && entry.type === EntryType.DIRECTORY) this.unvisited.push(join(listing.path, entry.name));
          return new Dirent(encode(entry.name), listing.path, entry.type);
        }
        const path = this.unvisited.pop();
        if (path === undefined) return null;
        this.listing = yield* listing.openChild(path);
        yield* listing.file.close();
      }
    } finally {
      this.turn.unlock();
    }
  }

  *close(): Task<void> {
    yield* this.turn.lock();
    try {
      const { file } = this.requireOpen();
      this.listing = undefined;
      yield* file.close();
    } finally {
      this.turn.unlock();
    }
  }

  private requireOpen(): Listing {
    if (!this.listing) throw directoryClosed();
    return this.listing;
  }
}
