import type { Dirent } from './dirent.js';
import type { OpenDirectory } from './open-directory.js';

/** An open directory, which gives its entries in the order of their making and in little memory. @public */
export class Dir<Name = string> {
  /** The path that it was opened with. */
  readonly path: string;
  readonly #directory: OpenDirectory;

  /** @internal */
  constructor(directory: OpenDirectory) {
    this.path = directory.path;
    this.#directory = directory;
  }

  /** The next entry, or null after the last. */
  read(): Promise<Dirent<Name> | null> {
    return this.#directory.scheduler.run(this.#directory.read()) as Promise<Dirent<Name> | null>;
  }

  /** Closes the directory. A loop over it does so by itself. */
  close(): Promise<void> {
    return this.#directory.scheduler.run(this.#directory.close());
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
    if (!this.#directory.isClosed) await this.close();
  }
}
