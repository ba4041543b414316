import type { BigIntStats } from 'node:fs';
import { readdir, readFile, stat } from 'node:fs/promises';
import { createServer, type Server } from 'node:net';
import { BtrfsError } from '../base/errors.js';
import { hostCode, hostError } from './host-error.js';

/**
 * Node 20 pads an abstract socket's name to this length with NULs, later versions do not, and some of Node 22 refuse
 * NULs in it. A name that is full without them is the same to all.
 */
const SOCKET_NAME_LENGTH = 108;
const ANOTHER_WRITER = 'the image is already open for writing: close it there first, or open it read-only';

const heldByThisThread = new Set<string>();

/** Gives a lock back. */
export type Unlock = () => Promise<void>;

/**
 * Makes the caller the only writer of an open file, or fails with `EBUSY`. The lock is a name that the kernel frees
 * when its process ends, however that happens.
 */
export async function lockForWriting(path: string, file: BigIntStats): Promise<Unlock> {
  const name = file.isFile() ? `btrfs-ts-file-${file.dev}-${file.ino}` : `btrfs-ts-device-${file.rdev}`;
  if (heldByThisThread.has(name)) throw busy(path, ANOTHER_WRITER);
  heldByThisThread.add(name);
  let server: Server | undefined;
  const unlock = async (): Promise<void> => {
    await new Promise((resolve) => (server ? server.close(resolve) : resolve(undefined)));
    heldByThisThread.delete(name);
  };
  try {
    if (process.platform === 'linux') {
      server = await claimName(name, path);
      const loop = await findLoopDevice(file);
      if (loop) throw busy(path, `Linux has the image on /dev/${loop}: unmount and detach it, or open it read-only`);
    }
  } catch (error) {
    await unlock();
    throw error;
  }
  return unlock;
}

/** The error for a file that someone else is using. */
export function busy(path: string, reason: string): BtrfsError {
  return new BtrfsError('EBUSY', reason, { syscall: 'open', path });
}

/** Binds an abstract socket. Gives nothing where a sandbox allows no such socket. */
function claimName(name: string, path: string): Promise<Server | undefined> {
  return new Promise((resolve, reject) => {
    const server = createServer((connection) => connection.destroy()).unref();
    server.on('error', (error) => {
      const code = hostCode(error) ?? '';
      if (code === 'EADDRINUSE') reject(busy(path, ANOTHER_WRITER));
      else if (['EACCES', 'EPERM', 'EAFNOSUPPORT', 'EINVAL'].includes(code)) resolve(undefined);
      else reject(hostError(error, 'open', path));
    });
    // Without `exclusive`, the workers of a cluster would share one socket.
    server.listen({ path: `\0${name}`.padEnd(SOCKET_NAME_LENGTH, '.'), exclusive: true }, () => resolve(server));
  });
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
