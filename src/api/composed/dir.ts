import { callLater } from '#platform';
import type { Task } from '../../task/task.js';
import type { Backend } from '../backend/backend.js';
import { type Callback, callBack, toCallback } from '../callbacks.js';
import { requireSynchronous } from '../drivers.js';
import type { Dirent } from '../handles/dirent.js';
import { directoryClosed } from '../handles/open-directory.js';

/** An open directory, which gives its entries in the order of their making and in little memory. @public */
export class Dir<Name = string> {
  readonly #backend: Backend;
  readonly #id: number;
  readonly #path: string;
  #isClosed = false;

  /** @internal */
  constructor(backend: Backend, id: number, path: string) {
    this.#backend = backend;
    this.#id = id;
    this.#path = path;
  }

  /** The path that it was opened with. */
  get path(): string {
    return this.#path;
  }

  /** The next entry, or null after the last. */
  read(): Promise<Dirent<Name> | null>;
  /** The same, for a callback. */
  read(callback: Callback<Dirent<Name> | null>): void;
  read(callback?: Callback<Dirent<Name> | null>): Promise<Dirent<Name> | null> | void {
    return this.#drive(this.#read(), callback);
  }

  /** `read`, before it returns. It needs a synchronous mount. */
  readSync(): Dirent<Name> | null {
    return this.#block('read', this.#read());
  }

  /** Closes the directory. A loop over it does so by itself. */
  close(): Promise<void>;
  /** The same, for a callback. */
  close(callback: Callback): void;
  close(callback?: Callback): Promise<void> | void {
    // Node tells the callback of a second close, though it throws at a late read.
    if (callback && this.#isClosed) return callLater(toCallback(callback).bind(undefined, directoryClosed()));
    return this.#drive(this.#close(), callback);
  }

  /** `close`, before it returns. It needs a synchronous mount. */
  closeSync(): void {
    this.#block('close', this.#close());
  }

  /** The entries that are left. The directory is closed when the loop ends. */
  async *entries(): AsyncGenerator<Dirent<Name>, undefined> {
    try {
      for (let entry = await this.read(); entry; entry = await this.read()) yield entry;
    } finally {
      await this[Symbol.asyncDispose]();
    }
  }

  /** The same as `entries`. */
  [Symbol.asyncIterator](): AsyncGenerator<Dirent<Name>, undefined> {
    return this.entries();
  }

  /** Closes the directory, unless that has been done. */
  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#isClosed) await this.close();
  }

  /** The same, before it returns. */
  [Symbol.dispose](): void {
    if (!this.#isClosed) this.closeSync();
  }

  *#read(): Task<Dirent<Name> | null> {
    if (this.#isClosed) throw directoryClosed();
    return (yield* this.#backend.perform('readEntry', [this.#id])) as Dirent<Name> | null;
  }

  *#close(): Task<void> {
    if (this.#isClosed) throw directoryClosed();
    this.#isClosed = true;
    yield* this.#backend.perform('closedir', [this.#id]);
  }

  #drive<T>(task: Task<T>, given: Callback<T> | undefined): Promise<T> | void {
    const { scheduler } = this.#backend;
    if (given === undefined) return scheduler.run(task);
    const callback = toCallback(given);
    callBack(scheduler, task, (value) => callback(null, value), callback);
  }

  #block<T>(name: string, task: Task<T>): T {
    requireSynchronous(this.#backend.scheduler, name);
    return this.#backend.scheduler.block(task);
  }
}
