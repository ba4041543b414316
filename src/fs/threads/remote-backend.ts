import type { Path } from '../../api/arguments/values.js';
import type { ArgumentsOf, Backend, OperationName, ResultOf } from '../../api/backend/backend.js';
import type { Seen, Watching } from '../../api/calls/watch.js';
import { readAsAsked } from '../../api/composed/transfer-calls.js';
import type { Transfer } from '../../api/handles/file-calls.js';
import { heedSignal, type ReadFileOptions } from '../../api/handles/whole-file.js';
import { hasCode, ignore, throwIfAborted } from '../../base/errors.js';
import { Future } from '../../task/future.js';
import { currentFiber, type Scheduler } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import { Outgoing } from './arguments.js';
import type { Call, Connection } from './connection.js';
import { LARGEST_READ } from './protocol.js';

/** As in Node, these fail if their signal fires right after the call. The first are held back for that. */
const HEED_BEFORE: readonly OperationName[] = ['appendFile', 'lstat', 'readFile', 'stat', 'writeFile'];
const HEED_AFTER: readonly OperationName[] = ['fstat', 'readRest'];

interface RemoteFile {
  readonly users: Set<{ readonly onClose: (hurried: boolean) => void }>;
  /** Set once a close waits for the users. */
  unused?: Future<void>;
}

interface RemoteWatch {
  persistent: boolean;
  waiting?: Call;
}

/** The backend of files in another thread. */
export class RemoteBackend implements Backend {
  readonly isView: boolean;
  private readonly files = new Map<number, RemoteFile>();
  private readonly watches = new Map<number, RemoteWatch>();
  /** The operations that have more to do in this thread than to pass their arguments on. */
  private readonly own: Partial<Record<OperationName, (...args: never[]) => Task<unknown>>> = {
    open: this.open,
    close: this.close,
    read: this.read,
    readFile: this.readFile,
    watch: this.watch,
    awaitNotices: this.awaitNotices,
    unwatch: this.unwatch,
  };

  constructor(
    private readonly connection: Connection,
    readonly scheduler: Scheduler,
  ) {
    this.isView = connection.isView;
  }

  perform<Name extends OperationName>(name: Name, args: ArgumentsOf<Name>): Task<ResultOf<Name>> {
    return (this.own[name]?.apply(this, args as never) ?? this.ask(name, args)) as Task<ResultOf<Name>>;
  }

  isOpen(fd: number): boolean {
    return this.files.has(fd);
  }

  keepOpen(fd: number, onClose: (hurried: boolean) => void): () => void {
    const [file, user] = [this.files.get(fd), { onClose }];
    if (!file || file.unused) return ignore;
    file.users.add(user);
    return () => {
      if (file.users.delete(user) && file.users.size === 0) file.unused?.resolve();
    };
  }

  setPersistent(id: number, persistent: boolean): void {
    const watch = this.watches.get(id);
    if (watch) watch.persistent = persistent;
    if (watch?.waiting) this.connection.keepAlive(watch.waiting, persistent);
  }

  private *ask<T>(name: OperationName, args: readonly unknown[]): Task<T> {
    const outgoing = new Outgoing(args);
    const { signal } = outgoing.job;
    if (signal && HEED_BEFORE.includes(name)) yield* heedSignal(signal);
    const result = yield* this.connection.call(name, outgoing, currentFiber().isBlocking);
    if (HEED_AFTER.includes(name)) throwIfAborted(signal);
    return result as T;
  }

  private *open(...args: unknown[]): Task<number> {
    const fd = yield* this.ask<number>('open', args);
    this.files.set(fd, { users: new Set() });
    return fd;
  }

  private *close(fd: number): Task<void> {
    const file = this.files.get(fd);
    if (file?.users.size) {
      file.unused ??= new Future();
      for (const { onClose } of file.users) onClose(false);
      yield* file.unused;
    }
    this.files.delete(fd);
    try {
      yield* this.ask('close', [fd]);
    } catch (error) {
      // The server has closed it already, with its transaction or with the connection.
      if (!file || !hasCode(error, 'EBADF')) throw error;
    }
  }

  private *read(fd: number, into: Uint8Array, transfer: Transfer): Task<number> {
    const bytes = yield* this.ask<Uint8Array>('read', [fd, Math.min(into.length, LARGEST_READ), transfer]);
    into.set(bytes);
    return bytes.length;
  }

  /** Text is decoded here, which spares the server that work and a packet its size. */
  private readFile(path: Path, options?: ReadFileOptions | string | null): Task<unknown> {
    return readAsAsked(options, (plain) => this.ask('readFile', [path, plain]));
  }

  private *watch(path: Path, watching: Watching): Task<number> {
    const id = yield* this.ask<number>('watch', [path, watching]);
    this.watches.set(id, { persistent: watching.persistent });
    return id;
  }

  private *awaitNotices(id: number): Task<Seen> {
    const watch = this.watches.get(id);
    try {
      if (watch) {
        watch.waiting = this.connection.call('awaitNotices', new Outgoing([id]), false);
        this.connection.keepAlive(watch.waiting, watch.persistent);
        return (yield* watch.waiting) as Seen;
      }
    } catch (error) {
      // As at an unmount, the watch just ends.
      if (!this.connection.hasEnded) throw error;
    }
    return { notices: [], overflowed: false };
  }

  private *unwatch(id: number): Task<void> {
    if (this.watches.delete(id)) yield* this.ask('unwatch', [id]);
  }
}
