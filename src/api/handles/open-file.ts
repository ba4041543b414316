import { BtrfsError, hasCode, ignore } from '../../base/errors.js';
import { loadHeldInode } from '../../files/access/confinement.js';
import { inspectFile, readData } from '../../files/data/read.js';
import { writeData } from '../../files/data/write.js';
import { changesOnOpen } from '../../files/directory/open.js';
import type { Inode } from '../../files/inode/inode.js';
import type { InodeId } from '../../files/memory/open-files.js';
import { openExisting, openFile } from '../../files/path/operations.js';
import type { FileState, Writer } from '../../files/state.js';
import { closeFile, syncFile } from '../../procedures/open-files.js';
import type { Hold } from '../../space/holds.js';
import { unlessAborted } from '../../task/concurrency.js';
import { Future } from '../../task/future.js';
import { InFlight, ReadWriteLock } from '../../task/locks.js';
import type { Scheduler } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { OpenFlags } from '../arguments/open-flags.js';
import { type Context, inCall, wholeAccessOf } from '../context.js';

/** What a descriptor is to a kernel: an inode that is kept alive, the flags that it was opened with, and a position. */
export class OpenFile {
  readonly id: InodeId;
  readonly scheduler: Scheduler;
  /** Set once the file takes no more calls. Calls that were made before that still finish. */
  closing: Future<void> | undefined = undefined;
  private readonly generation: number;
  /** The file as it was before an open transaction, and the hold on its space, while that may have deleted it unawares. */
  private earlier: { readonly inode: Inode; readonly hold: Hold } | undefined = undefined;
  private position = 0;
  private readonly positionLock = new ReadWriteLock();
  private readonly calls = new InFlight();
  private users: Set<{ readonly onClose: (hurried: boolean) => void }> | undefined = undefined;
  /** Set once a close waits for users. */
  private deferred: Future<void> | undefined = undefined;

  /** Call it under the tree lock, so that the inode cannot go meanwhile. */
  constructor(
    readonly context: Context,
    inode: Inode,
    readonly flags: OpenFlags,
  ) {
    this.id = inode.identity;
    this.scheduler = context.mount.scheduler;
    this.generation = inode.item.generation;
    context.mount.openFiles.retain(this.id);
    context.opened?.add(this);
  }

  /** Opens the inode that `finding` gives. Run it under the tree lock. */
  static *of(context: Context, finding: Task<Inode>, flags: OpenFlags): Task<OpenFile> {
    return new OpenFile(context, yield* finding, flags);
  }

  static open(context: Context, path: string, flags: OpenFlags, mode = 0o666, signal?: AbortSignal): Task<OpenFile> {
    const { access } = context;
    return changesOnOpen(flags)
      ? access.write((writer) => OpenFile.of(context, openFile(writer, path, flags, mode), flags), { signal })
      : access.read((state) => OpenFile.openForReading(context, state, path, flags), signal);
  }

  /** Call it as a read begins, before any commit can come between. */
  static *openForReading(context: Context, state: FileState, path: string, flags: OpenFlags): Task<OpenFile> {
    const { transactions, holds } = context.mount;
    const user = transactions.openTransaction;
    if (!user || wholeAccessOf(context) === user)
      return new OpenFile(context, yield* openExisting(state, path, flags), flags);
    const hold = holds.take();
    let inode: Inode;
    try {
      inode = yield* openExisting(state, path, flags);
    } catch (error) {
      holds.release(hold);
      throw error;
    }
    const file = new OpenFile(context, inode, flags);
    file.earlier = { inode, hold };
    const review = (): void => file.scheduler.background(file.reviewEarlier(), ignore);
    if (transactions.openTransaction === user) user.afterEnd.push(review);
    else review();
    return file;
  }

  /** Runs one call on the file, and names it in any error. One that `moves` the position waits for others that do. */
  *run<T>(syscall: string, work: () => Task<T>, moves = false, signal?: AbortSignal): Task<T> {
    this.requireOpen(syscall);
    this.calls.enter();
    let locked = false;
    try {
      if (moves) yield* this.positionLock.lock(signal);
      locked = moves;
      return yield* work();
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
  ): Task<Uint8Array> {
    if (position !== undefined) return this.run('read', () => this.readAt(position, length, buffer, signal));
    return this.run('read', () => this.readOn(length, buffer, signal), true, signal);
  }

  /** Writes all of `data` or nothing. As on Linux, a file that is open for appending ignores a position. */
  write(position: number | undefined, data: Uint8Array, signal?: AbortSignal): Task<void> {
    const work = (writer: Writer): Task<void> => this.writeAt(writer, position, data);
    const write = (): Task<void> =>
      this.flags.sync ? this.writeDurably(work, signal) : this.context.access.write(work, signal && { signal });
    return this.run('write', write, position === undefined, signal);
  }

  /** Looks at the file, once no write to it is halfway. */
  inspect<T>(syscall: string, work: (inode: Inode) => Task<T>): Task<T> {
    return this.run(syscall, () => inspectFile(this.context.access, this.find, 0, Infinity, work));
  }

  change<T>(syscall: string, work: (writer: Writer, inode: Inode) => Task<T>): Task<T> {
    return this.run(syscall, () => this.context.access.write((writer) => this.changeLoaded(writer, work)));
  }

  requireWritable(code = 'EBADF'): void {
    if (!this.flags.write) throw new BtrfsError(code, 'the file is not open for writing');
  }

  sync(syscall = 'fsync', signal?: AbortSignal): Task<void> {
    const { mount, access } = this.context;
    return this.run(syscall, () =>
      this.earlier ? mount.transactions.sync(signal) : syncFile(mount.transactions, access, this.id, signal),
    );
  }

  /** Keeps the file open for work of several calls, until the result is called. `onClose` tells it of a waiting close. */
  use(onClose: (hurried: boolean) => void): () => void {
    if (this.closing || this.deferred) return ignore;
    const [users, user] = [(this.users ??= new Set()), { onClose }];
    users.add(user);
    return () => {
      if (users.delete(user) && users.size === 0) this.noteUnused();
    };
  }

  /**
   * Begins at once, and waits for the users and the calls in progress. A `hurried` close must not wait for the caller's
   * own code.
   */
  close(hurried = false): Future<void> {
    if (!this.users?.size) return this.closeNow();
    this.deferred ??= new Future();
    for (const { onClose } of this.users) onClose(hurried);
    return this.deferred;
  }

  /** Finds the inode, in whichever state a call sees. */
  readonly find = (state: FileState): Task<Inode> =>
    this.earlier ? this.loadOr(state, this.earlier.inode) : this.load(state);

  private readAt(
    position: number,
    length: number,
    buffer: (count: number) => Uint8Array,
    signal: AbortSignal | undefined,
  ): Task<Uint8Array> {
    if (!this.flags.read) throw new BtrfsError('EBADF', 'the file is not open for reading');
    return unlessAborted(readData(this.context.access, this.find, position, length, buffer), signal);
  }

  private *readOn(
    length: number,
    buffer: (count: number) => Uint8Array,
    signal: AbortSignal | undefined,
  ): Task<Uint8Array> {
    const data = yield* this.readAt(this.position, length, buffer, signal);
    this.position += data.length;
    return data;
  }

  private *writeAt(writer: Writer, position: number | undefined, data: Uint8Array): Task<void> {
    this.requireWritable();
    const inode = yield* this.load(writer.state);
    // As on Linux, flags that were set after the file was opened do not stop a write.
    inode.requireChangeable(0);
    const start = this.flags.append ? inode.size : (position ?? this.position);
    yield* writeData(writer, inode, start, data);
    if (position === undefined) this.position = start + data.length;
  }

  private *writeDurably(work: (writer: Writer) => Task<void>, signal: AbortSignal | undefined): Task<void> {
    const { access, mount } = this.context;
    yield* access.write(work, { signal });
    yield* syncFile(mount.transactions, access, this.id, signal);
  }

  private *changeLoaded<T>(writer: Writer, work: (writer: Writer, inode: Inode) => Task<T>): Task<T> {
    return yield* work(writer, yield* this.load(writer.state));
  }

  private noteUnused(): void {
    const { deferred } = this;
    if (!deferred) return;
    const closing = this.closeNow();
    closing.onEnd(() => deferred.follow(closing));
  }

  private closeNow(): Future<void> {
    return (this.closing ??= this.scheduler.spawn(this.release()));
  }

  private *release(): Task<void> {
    yield* this.calls.awaitIdle();
    this.context.opened?.delete(this);
    this.forgetEarlier();
    yield* closeFile(this.context.mount.transactions, this.context.mount, this.id);
  }

  private *loadOr(state: FileState, earlier: Inode): Task<Inode> {
    try {
      return yield* this.load(state);
    } catch (error) {
      if (!hasCode(error, 'EBADF')) throw error;
      return earlier;
    }
  }

  /** If the file has outlived the transaction, its earlier state is no longer needed. */
  private *reviewEarlier(): Task<void> {
    yield* this.context.mount.transactions.read((state) => this.load(state));
    this.forgetEarlier();
  }

  private load(state: FileState): Task<Inode> {
    return loadHeldInode(state, this.id, this.generation);
  }

  private forgetEarlier(): void {
    if (this.earlier) this.context.mount.holds.release(this.earlier.hold);
    this.earlier = undefined;
  }
}
