// The one-writer lock. In each of its forms the kernel frees it when its process ends, however that happens.

import { type BigIntStats, constants } from 'node:fs';
import { type FileHandle, open, readdir, readFile, stat } from 'node:fs/promises';
import { createServer, type Server } from 'node:net';
import { constants as systemConstants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { BtrfsError, ignore } from '../base/errors.js';
import { hostCode, hostError } from './host-error.js';
import { hostPath } from './host/paths.js';

/**
 * The lengths of an abstract socket's name, which is filled up with dots. Node 20 pads a shorter name to 108 bytes with
 * NULs and later versions do not, so only a full one is the same to all of them. Bun takes at most 107 bytes.
 */
const SOCKET_NAME_LENGTHS = [108, 107];
/** The milliseconds that a writer with a full name gives one with a shorter name to withdraw. */
const WITHDRAWAL_TIME = 50;
/** How a sandbox or a runtime refuses a socket or its name. */
const SOCKET_REFUSALS = ['EACCES', 'EPERM', 'EAFNOSUPPORT', 'EINVAL', 'ENAMETOOLONG', 'ERR_ACCESS_DENIED'];
/** From the `fcntl.h` of macOS and the BSDs. Node passes it on, but has no name for it. */
const O_EXLOCK = 0x20;
const EXLOCK_PLATFORMS = ['darwin', 'freebsd', 'netbsd', 'openbsd'];
const ANOTHER_WRITER = 'the image is already open for writing: close it there first, or open it read-only';

const heldByThisThread = new Set<string>();

/** A file that is open for its only writer. */
export interface LockedFile {
  readonly handle: FileHandle;
  /** Which other writers are not kept out, and why, if the lock could not be taken in full. */
  readonly warning?: string;
  /** Gives the lock back, and closes the handle. */
  close(): Promise<void>;
}

/** Opens a file with `flags`, and makes the caller its only writer, or fails with `EBUSY`. */
export async function openLocked(path: string, flags: number): Promise<LockedFile> {
  const lock = new WriterLock(path);
  const handle = await lock.open(flags);
  // Unlock first: once the handle is closed, a new file may get this one's inode number.
  const close = async (): Promise<void> => {
    await lock.release();
    await handle.close();
  };
  try {
    await lock.take(await handle.stat({ bigint: true }));
  } catch (error) {
    await close();
    throw error;
  }
  return { handle, warning: lock.warning, close };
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
  async open(flags: number): Promise<FileHandle> {
    const file = hostPath(this.path);
    if (!EXLOCK_PLATFORMS.includes(process.platform)) return open(file, flags);
    try {
      return await open(file, flags | O_EXLOCK | constants.O_NONBLOCK);
    } catch (error) {
      if (hostCode(error) === 'EAGAIN') throw busy(this.path, ANOTHER_WRITER);
      // On macOS this differs from ENOTSUP, and Node's errors have no code for it.
      const unsupported = (error as NodeJS.ErrnoException).errno === -systemConstants.errno.EOPNOTSUPP;
      if (!unsupported && hostCode(error) !== 'ENOTSUP') throw error;
      this.#warnUnlocked('its file system has no locks');
      // The first try may have made the file.
      return open(file, flags & ~constants.O_EXCL);
    }
  }

  async take(file: BigIntStats): Promise<void> {
    const name = file.isFile() ? `btrfs-ts-file-${file.dev}-${file.ino}` : `btrfs-ts-device-${file.rdev}`;
    if (heldByThisThread.has(name)) throw busy(this.path, ANOTHER_WRITER);
    heldByThisThread.add((this.#name = name));
    const { platform } = process;
    if (platform === 'linux') {
      await this.#bindAbstractSocket(name);
      const loop = await findLoopDevice(file);
      if (loop)
        throw busy(this.path, `Linux has the image on /dev/${loop}: unmount and detach it, or open it read-only`);
    } else if (platform === 'win32') await this.#listen([`\\\\.\\pipe\\${name}`]);
    else if (!EXLOCK_PLATFORMS.includes(platform)) this.#warnUnlocked(`btrfs-ts has no lock for ${platform}`);
  }

  async release(): Promise<void> {
    const server = this.#server;
    if (server) await new Promise((resolve) => server.close(resolve));
    if (this.#name) heldByThisThread.delete(this.#name);
  }

  /** Two runtimes may have no name in common. Each binds its own before it looks, so one at least sees the other. */
  async #bindAbstractSocket(name: string): Promise<void> {
    const forms = SOCKET_NAME_LENGTHS.map((length) => `\0${name}`.padEnd(length, '.'));
    const own = await this.#listen(forms);
    let bound = await listAbstractSockets(name);
    if (own === forms[0] && bound.size > 1) {
      await sleep(WITHDRAWAL_TIME);
      bound = await listAbstractSockets(name);
    }
    if (own && !bound.delete(own)) {
      const unseen = 'a writer under another runtime, such as Bun beside Node, is not kept out';
      this.warning = `the lock on '${this.path}' is incomplete, as /proc/net/unix does not show it: ${unseen}`;
    }
    if (bound.size > 0) throw busy(this.path, ANOTHER_WRITER);
  }

  /** Listens on the first of `addresses` that is allowed, and gives that. */
  async #listen(addresses: readonly string[]): Promise<string | undefined> {
    let code = '';
    for (const address of addresses) {
      try {
        this.#server = await listenOn(address);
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

function listenOn(path: string): Promise<Server> {
  return new Promise((resolve, reject) => {
    const server = createServer((connection) => connection.destroy()).unref();
    server.on('error', reject);
    // Without `exclusive`, the workers of a cluster would share one socket.
    server.listen({ path, exclusive: true }, () => resolve(server));
  });
}

/** The forms of `name` that are bound in this network namespace. The table shows each NUL as `@`. */
async function listAbstractSockets(name: string): Promise<Set<string>> {
  const table = await readFile('/proc/net/unix', 'latin1').catch(ignore);
  const shown = table?.match(new RegExp(`(?<= @)${name}\\.+`, 'g')) ?? [];
  return new Set(shown.map((form) => `\0${form}`));
}

/** The name of a loop device that is backed by `file`. Even unmounted, it caches the file's contents. */
async function findLoopDevice(file: BigIntStats): Promise<string | undefined> {
  const devices = await readdir('/sys/block').catch(() => []);
  const loops = devices.filter((name) => name.startsWith('loop'));
  const backing = await Promise.all(loops.map(statBackingFile));
  return loops.find((_, i) => backing[i]?.dev === file.dev && backing[i].ino === file.ino);
}

async function statBackingFile(loop: string): Promise<BigIntStats | undefined> {
  try {
    const line = await readFile(`/sys/block/${loop}/loop/backing_file`);
    return await stat(line.subarray(0, -1), { bigint: true });
  } catch {
    // Not attached, or attached to a file that we cannot see.
    return undefined;
  }
}
