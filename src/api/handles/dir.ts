import { BtrfsError } from '../../base/errors.js';
import { ReadWriteLock } from '../../task/locks.js';
import { ignore } from '../../base/promises.js';
import { type ListedEntry, listEntries } from '../../files/directory/listing.js';
import { EntryType, MODE_OF_ENTRY_TYPE } from '../../format/dir-item.js';
import { type Context, inspectAt } from '../context.js';
import type { NameEncoder } from '../arguments/encodings.js';
import { OpenFile } from './open-file.js';
import { constants, toOpenFlags } from '../arguments/open-flags.js';
import { join } from '../arguments/path-text.js';
import { FileKind } from './stats.js';

const LISTING = toOpenFlags(constants.O_RDONLY | constants.O_DIRECTORY);

/** A name in a directory, and the kind of file that it leads to. @public */
export class Dirent<Name = string> extends FileKind {
  /** The name alone. */
  name: Name;
  /** The directory that holds it. */
  parentPath: string;
  readonly #type: number;

  /** @internal */
  constructor(name: Name, parentPath: string, type: number) {
    super();
    this.name = name;
    this.parentPath = parentPath;
    this.#type = type;
  }

  /** Node 20's name for `parentPath`. */
  get path(): string {
    return this.parentPath;
  }

  /** @internal */
  protected override get typeBits(): number {
    return MODE_OF_ENTRY_TYPE[this.#type];
  }
}

/** One directory, read in batches. As on Linux, it shows no name that was made after it was opened. */
export class Listing {
  private from = 0;
  private batch: ListedEntry[] = [];

  private constructor(
    readonly path: string,
    readonly file: OpenFile,
    private readonly endIndex: number,
    private readonly batchSize: number,
  ) {}

  static open(context: Context, path: string, batchSize: number): Promise<Listing> {
    return inspectAt(context, 'opendir', path, async (state) => {
      const file = await OpenFile.openForReading(context, state, path, LISTING);
      try {
        const endIndex = await (await state.subvolume(file.id.root)).nextIndex(file.id.inode);
        return new Listing(path, file, endIndex, batchSize);
      } catch (error) {
        file.close().catch(ignore);
        throw error;
      }
    });
  }

  openChild(path: string): Promise<Listing> {
    return Listing.open(this.file.context, path, this.batchSize);
  }

  async next(): Promise<ListedEntry | undefined> {
    if (this.batch.length === 0 && this.from < this.endIndex) {
      const entries = await this.file.inspect('readdir', ({ subvolume, id }) =>
        listEntries(subvolume.tree, id, this.from, this.batchSize),
      );
      this.from = entries.length < this.batchSize ? this.endIndex : entries[entries.length - 1].index + 1;
      this.batch = entries.filter(({ index }) => index < this.endIndex).reverse();
    }
    return this.batch.pop();
  }
}

/** An open directory, which gives its entries in the order of their making and in little memory. @public */
export class Dir<Name = string> {
  /** The path that it was opened with. */
  readonly path: string;
  #listing: Listing | undefined;
  /** The directories that a recursive walk has yet to enter, or nothing if it is not recursive. */
  readonly #unvisited: string[] | undefined;
  readonly #encode: NameEncoder;
  readonly #turn = new ReadWriteLock();

  /** @internal */
  constructor(listing: Listing, encode: NameEncoder, recursive: boolean) {
    this.path = listing.path;
    this.#listing = listing;
    this.#encode = encode;
    this.#unvisited = recursive ? [] : undefined;
  }

  /** The next entry, or null after the last. */
  read(): Promise<Dirent<Name> | null> {
    return this.#inTurn(async (listing) => {
      for (;;) {
        const entry = await listing.next();
        if (entry) {
          if (entry.type === EntryType.DIRECTORY) this.#unvisited?.push(join(listing.path, entry.name));
          return new Dirent(this.#encode(entry.name) as Name, listing.path, entry.type);
        }
        const path = this.#unvisited?.pop();
        if (path === undefined) return null;
        const finished = listing;
        listing = this.#listing = await finished.openChild(path);
        await finished.file.close();
      }
    });
  }

  /** Closes the directory. A loop over it does so by itself. */
  close(): Promise<void> {
    return this.#inTurn((listing) => {
      this.#listing = undefined;
      return listing.file.close();
    });
  }

  /** The entries that are left. The directory is closed when the loop ends. */
  async *[Symbol.asyncIterator](): AsyncGenerator<Dirent<Name>, void> {
    try {
      for (let entry = await this.read(); entry; entry = await this.read()) yield entry;
    } finally {
      await this[Symbol.asyncDispose]();
    }
  }

  /** Closes the directory, unless that has been done. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#listing) await this.close();
  }

  async #inTurn<T>(work: (listing: Listing) => Promise<T>): Promise<T> {
    const waiting = this.#turn.lock();
    if (waiting) await waiting;
    try {
      if (!this.#listing) throw new BtrfsError('ERR_DIR_CLOSED', 'the directory has been closed');
      return await work(this.#listing);
    } finally {
      this.#turn.unlock();
    }
  }
}
