// The one-writer lock. In each of its forms the kernel frees it when its process ends, however that happens.

import { type BigIntStats, constants } from 'node:fs';
import type { Server } from 'node:net';
import { constants as systemConstants } from 'node:os';
import { BtrfsError, ignore } from '../base/errors.js';
import { all } from '../task/concurrency.js';
import { orElse, type Task } from '../task/task.js';
import { hostCode, hostError } from './host-error.js';
import { hostCalls, pause } from './host/calls.js';
import { hostPath } from './host/paths.js';
import { freeName, holdName, UNTOLD } from './lock-socket.js';

/**
 * The lengths of an abstract socket's name, which is filled up with dots. Node 20 pads a shorter name to 108 bytes with
 * NULs and later versions do not, so only a full one is the same to all of them. Bun takes at most 107 bytes.
 */
const SOCKET_NAME_LENGTHS = [108, 107];
/** The milliseconds that a writer with a full name gives one with a shorter name to withdraw. */
const WITHDRAWAL_TIME = 50;
/** How a sandbox or a runtime refuses a socket or its name. */
const SOCKET_REFUSALS = ['EACCES', 'EPERM', 'EAFNOSUPPORT', 'EINVAL', 'ENAMETOOLONG', 'ERR_ACCESS_DENIED', UNTOLD];
/** From the `fcntl.h` of macOS and the BSDs. Node passes it on, but has no name for it. */
const O_EXLOCK = 0x20;
const EXLOCK_PLATFORMS = ['darwin', 'freebsd', 'netbsd', 'openbsd'];
const ANOTHER_WRITER = 'the image is already open for writing: close it there first, or open it read-only';

const heldByThisThread = new Set<string>();

/** A file that is open for its only writer. */
export interface LockedFile {
  readonly fd: number;
  /** Which other writers are not kept out, and why, if the lock could not be taken in full. */
  readonly warning?: string;
  /** Gives the lock back, and closes the file. */
  close(): Task<void>;
}

/** Opens a file with `flags`, and makes the caller its only writer, or fails with `EBUSY`. */
export function* openLocked(path: string, flags: number): Task<LockedFile> {
  const lock = new WriterLock(path);
  const fd = yield* lock.open(flags);
  try {
    yield* lock.take(yield* hostCalls.fstat(fd));
  } catch (error) {
    yield* lock.close(fd);
    throw error;
  }
  return { fd, warning: lock.warning, close: () => lock.close(fd) };
}

/** The error for a file that someone else is using. */
export function busy(path: string, reason: string): BtrfsError {
  return new BtrfsError('EBUSY', reason, { syscall: 'open', path });
}

class WriterLock {
  warning: string | undefined;
  #name: string | undefined;
  #server: Server | undefined;

  constructor(private readonly path: string) {}

  /** On macOS and the BSDs, opening is what takes the lock. */
  *open(flags: number): Task<number> {
    const file = hostPath(this.path);
    if (!EXLOCK_PLATFORMS.includes(process.platform)) return yield* hostCalls.open(file, flags);
    try {
      return yield* hostCalls.open(file, flags | O_EXLOCK | constants.O_NONBLOCK);
    } catch (error) {
      if (hostCode(error) === 'EAGAIN') throw busy(this.path, ANOTHER_WRITER);
      // On macOS this differs from ENOTSUP, and Node's errors have no code for it.
      const unsupported = (error as NodeJS.ErrnoException).errno === -systemConstants.errno.EOPNOTSUPP;
      if (!unsupported && hostCode(error) !== 'ENOTSUP') throw error;
      this.#warnUnlocked('its file system has no locks');
      // The first try may have made the file.
      return yield* hostCalls.open(file, flags & ~constants.O_EXCL);
    }
  }

  *take(file: BigIntStats): Task<void> {
    const name = file.isFile() ? `btrfs-ts-file-${file.dev}-${file.ino}` : `btrfs-ts-device-${file.rdev}`;
    if (heldByThisThread.has(name)) throw busy(this.path, ANOTHER_WRITER);
    heldByThisThread.add((this.#name = name));
    const { platform } = process;
    if (platform === 'linux') {
      yield* this.#bindAbstractSocket(name);
      const loop = yield* findLoopDevice(file);
      if (loop)
        throw busy(this.path, `Linux has the image on /dev/${loop}: unmount and detach it, or open it read-only`);
    } else if (platform === 'win32') yield* this.#listen([`\\\\.\\pipe\\${name}`]);
    else if (!EXLOCK_PLATFORMS.includes(platform)) this.#warnUnlocked(`btrfs-ts has no lock for ${platform}`);
  }

  /** Unlocks first: once the file is closed, a new one may get its inode number. */
  *close(fd: number): Task<void> {
    if (this.#server) yield* freeName(this.#server);
    if (this.#name) heldByThisThread.delete(this.#name);
    yield* hostCalls.close(fd);
  }

  /** Two runtimes may have no name in common. Each binds its own before it looks, so one at least sees the other. */
  *#bindAbstractSocket(name: string): Task<void> {
    const forms = SOCKET_NAME_LENGTHS.map((length) => `\0${name}`.padEnd(length, '.'));
    const own = yield* this.#listen(forms);
    let bound = yield* listAbstractSockets(name);
    if (own === forms[0] && bound.size > 1) {
      yield* pause(WITHDRAWAL_TIME);
      bound = yield* listAbstractSockets(name);
    }
    if (own && !bound.delete(own)) {
      const unseen = 'a writer under another runtime, such as Bun beside Node, is not kept out';
      this.warning = `the lock on '${this.path}' is incomplete, as /proc/net/unix does not show it: ${unseen}`;
    }
    if (bound.size > 0) throw busy(this.path, ANOTHER_WRITER);
  }

  /** Listens on the first of `addresses` that is allowed, and gives that. */
  *#listen(addresses: readonly string[]): Task<string | undefined> {
    let code = '';
    for (const address of addresses) {
      try {
        this.#server = yield* holdName(address);
        return address;
      } catch (error) {
        code = hostCode(error) ?? '';
        if (code === 'EADDRINUSE') throw busy(this.path, ANOTHER_WRITER);
        if (!SOCKET_REFUSALS.includes(code)) throw hostError(error, 'open', this.path);
      }
    }
    this.#warnUnlocked(`listening on a local socket fails with ${code}`);
    return undefined;
  }

  #warnUnlocked(reason: string): void {
    this.warning = `the lock on '${this.path}' cannot be taken, as ${reason}: a writer in another thread or process is not kept out`;
  }
}

/** The forms of `name` that are bound in this network namespace. The table shows each NUL as `@`. */
function* listAbstractSockets(name: string): Task<Set<string>> {
  const table = (yield* orElse(hostCalls.readFile('/proc/net/unix'), ignore))?.toString('latin1');
  const shown = table?.match(new RegExp(`(?<= @)${name}\\.+`, 'g')) ?? [];
  return new Set(shown.map((form) => `\0${form}`));
}

/** The name of a loop device that is backed by `file`. Even unmounted, it caches the file's contents. */
function* findLoopDevice(file: BigIntStats): Task<string | undefined> {
  const devices = yield* orElse(hostCalls.readdir('/sys/block'), () => []);
  const loops = devices.filter((name) => name.startsWith('loop'));
  const backing = yield* all(loops.map(statBackingFile));
  return loops.find((_, i) => backing[i]?.dev === file.dev && backing[i].ino === file.ino);
}

function* statBackingFile(loop: string): Task<BigIntStats | undefined> {
  try {
    const line = yield* hostCalls.readFile(`/sys/block/${loop}/loop/backing_file`);
    return yield* hostCalls.stat(line.subarray(0, -1));
  } catch {
    // Not attached, or attached to a file that we cannot see.
    return undefined;
  }
}
