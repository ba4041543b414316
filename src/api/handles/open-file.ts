import { unlessAborted } from '../../base/abort.js';
import { BtrfsError, hasCode } from '../../base/errors.js';
import { InFlight, ReadWriteLock } from '../../task/locks.js';
import { ignore, type MaybePromise, promised } from '../../base/promises.js';
import { inspectFile, readData } from '../../files/data/read.js';
import { writeData } from '../../files/data/write.js';
import { type Inode, loadOpenInode } from '../../files/inode/inode.js';
import { changesOnOpen, openExisting, openFile } from '../../files/directory/open.js';
import type { InodeId } from '../../files/inode/open-files.js';
import type { FileState, Writer } from '../../files/state.js';
import type { Hold } from '../../space/holds.js';
import { type Context, inCall } from '../context.js';
import type { OpenFlags } from '../arguments/open-flags.js';

/** What a descriptor is to a kernel: an inode that is kept alive, the flags that it was opened with, and a position. */
export class OpenFile {
  readonly id: InodeId;
  /** Set once the file takes no more calls. Calls that were made before that still finish. */
  closing: Promise<void> | undefined = undefined;
  private readonly generation: number;
  /** The file as it was before an open transaction, and the hold on its space, while that may have deleted it unawares. */
  private earlier: { readonly inode: Inode; readonly hold: Hold } | undefined = undefined;
  private position = 0;
  private readonly positionLock = new ReadWriteLock();
  private readonly calls = new InFlight();
  private users: Set<{ readonly onClose: (hurried: boolean) => void }> | undefined = undefined;
  /** Set once a close waits for users. */
  private deferred: Promise<void> | undefined = undefined;
  private onUnused: (() => void) | undefined = undefined;

  /** Call it under the tree lock, so that the inode cannot go meanwhile. */
  constructor(
    readonly context: Context,
    inode: Inode,
    readonly flags: OpenFlags,
  ) {
    this.id = inode.identity;
    this.generation = inode.item.generation;
    context.mount.openFiles.retain(this.id);
    context.opened?.add(this);
  }

  static open(context: Context, path: string, flags: OpenFlags, mode = 0o666, signal?: AbortSignal): Promise<OpenFile> {
    const { access } = context;
    return changesOnOpen(flags)
      ? access.write(async (writer) => new OpenFile(context, await openFile(writer, path, flags, mode), flags), {
          signal,
        })
      : access.read((state) => OpenFile.openForReading(context, state, path, flags), signal);
  }

  /** Call it as a read begins, before any commit can come between. */
  static async openForReading(context: Context, state: FileState, path: string, flags: OpenFlags): Promise<OpenFile> {
    const { transactions, holds } = context.mount;
    const { user } = transactions;
    if (!user || context.access === user) return new OpenFile(context, await openExisting(state, path, flags), flags);
    const hold = holds.take();
    let inode: Inode;
    try {
      inode = await openExisting(state, path, flags);
    } catch (error) {
      holds.release(hold);
      throw error;
    }
    const file = new OpenFile(context, inode, flags);
    file.earlier = { inode, hold };
    const review = (): void =>
      void transactions.read(async (now) => file.load(now)).then(() => file.forgetEarlier(), ignore);
    if (transactions.user === user) user.afterEnd.push(review);
    else review();
    return file;
  }

  /** Runs one call on the file, and names it in any error. One that `moves` the position waits for others that do. */
  async run<T>(syscall: string, work: () => Promise<T>, moves = false, signal?: AbortSignal): Promise<T> {
    this.requireOpen(syscall);
    this.calls.enter();
    const waiting = moves ? this.positionLock.lock(signal) : undefined;
    let locked = false;
    try {
      if (waiting) await waiting;
      locked = moves;
      return await work();
    } catch (error) {
      throw inCall(error, { syscall });
    } finally {
      if (locked) this.positionLock.unlock();
      this.calls.leave();
    }
  }

  requireOpen(syscall: string): void {
    if (this.closing) throw new BtrfsError('EBADF', 'file closed', { syscall });
  }

  /** Reads as `readData` does, from the file's own position unless one is given. After an abort, it may still fill the buffer. */
  read(
    position: number | undefined,
    length: number,
    buffer: (count: number) => Uint8Array,
    signal?: AbortSignal,
  ): Promise<Uint8Array> {
    const read = (): Promise<Uint8Array> => {
      if (!this.flags.read) throw new BtrfsError('EBADF', 'the file is not open for reading');
      return unlessAborted(readData(this.context.access, this.find, position ?? this.position, length, buffer), signal);
    };
    if (position !== undefined) return this.run('read', read);
    const readOn = async (): Promise<Uint8Array> => {
      const data = await read();
      this.position += data.length;
      return data;
    };
    return this.run('read', readOn, true, signal);
  }

  /** Writes all of `data` or nothing. As on Linux, a file that is open for appending ignores a position. */
  write(position: number | undefined, data: Uint8Array, signal?: AbortSignal): Promise<void> {
    const { flags } = this;
    const work = async (writer: Writer): Promise<void> => {
      this.requireWritable();
      const inode = await this.load(writer.state);
      // As on Linux, flags that were set after the file was opened do not stop a write.
      inode.requireChangeable(0);
      const start = flags.append ? inode.size : (position ?? this.position);
      await writeData(writer, inode, start, data);
      if (position === undefined) this.position = start + data.length;
    };
    const { access, mount } = this.context;
    const write = (): Promise<void> => {
      const written = access.write(work, signal && { signal });
      return flags.sync ? written.then(() => mount.syncFile(access, this.id, signal)) : written;
    };
    return this.run('write', write, position === undefined, signal);
  }

  /** Looks at the file, once no write to it is halfway. */
  inspect<T>(syscall: string, work: (inode: Inode) => MaybePromise<T>): Promise<T> {
    return this.run(syscall, () => inspectFile(this.context.access, this.find, 0, Infinity, work));
  }

  change<T>(syscall: string, work: (writer: Writer, inode: Inode) => Promise<T>): Promise<T> {
    const { access } = this.context;
    return this.run(syscall, () => access.write(async (writer) => work(writer, await this.load(writer.state))));
  }

  requireWritable(code = 'EBADF'): void {
    if (!this.flags.write) throw new BtrfsError(code, 'the file is not open for writing');
  }

  sync(syscall = 'fsync', signal?: AbortSignal): Promise<void> {
    const { mount, access } = this.context;
    return this.run(syscall, () =>
      this.earlier ? mount.transactions.sync(signal) : mount.syncFile(access, this.id, signal),
    );
  }

  /** Keeps the file open for work of several calls, until the result is called. `onClose` tells it of a waiting close. */
  use(onClose: (hurried: boolean) => void): () => void {
    if (this.closing || this.deferred) return ignore;
    const [users, user] = [(this.users ??= new Set()), { onClose }];
    users.add(user);
    return () => {
      if (users.delete(user) && users.size === 0) this.onUnused?.();
    };
  }

  /** Waits for the users and the calls in progress. A `hurried` close must not wait for the caller's own code. */
  close(hurried = false): Promise<void> {
    if (!this.users?.size) return this.closeNow();
    this.deferred ??= new Promise((resolve) => (this.onUnused = () => resolve(this.closeNow())));
    for (const { onClose } of this.users) onClose(hurried);
    return this.deferred;
  }

  private closeNow(): Promise<void> {
    return (this.closing ??= this.calls.awaitIdle().then(() => {
      this.context.opened?.delete(this);
      this.forgetEarlier();
      return this.context.mount.closeFile(this.id);
    }));
  }

  /** Finds the inode, in whichever state a call sees. */
  readonly find = (state: FileState): MaybePromise<Inode> => {
    const { earlier } = this;
    if (!earlier) return this.load(state);
    return promised(() => this.load(state)).catch((error: unknown) => {
      if (!hasCode(error, 'EBADF')) throw error;
      return earlier.inode;
    });
  };

  private load(state: FileState): MaybePromise<Inode> {
    return loadOpenInode(state, this.id, this.generation);
  }

  private forgetEarlier(): void {
    if (this.earlier) this.context.mount.holds.release(this.earlier.hold);
    this.earlier = undefined;
  }
}
