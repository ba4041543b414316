import { type BigIntStats, constants } from 'node:fs';
import { type FileHandle, lstat, open, stat, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { BtrfsError, hasCode, ignore } from '../base/errors.js';
import { DEVICE_SECTOR } from '../device/requests.js';
import { hostCode, hostError } from './host-error.js';
import { hostPath, identityOf } from './host/paths.js';
import { busy, type LockedFile, openLocked } from './writer-lock.js';

const { O_CREAT, O_EXCL, O_RDONLY, O_RDWR } = constants;

/** An open image file or block device, which holds the writer's lock unless it is read-only. */
export interface ImageFile extends LockedFile {
  readonly size: number;
  readonly isBlockDevice: boolean;
  readonly identity: string;
}

/** Opens an image file or block device that exists. */
export async function openImageFile(path: string, readOnly: boolean): Promise<ImageFile> {
  try {
    // Look first: opening a FIFO would wait for its other end.
    const exclusive = checkKind(path, await stat(hostPath(path), { bigint: true })).isBlockDevice() ? O_EXCL : 0;
    if (!readOnly) return await adopt(path, await openLocked(path, O_RDWR | exclusive));
    const handle = await open(hostPath(path), O_RDONLY);
    return await adopt(path, { handle, close: () => handle.close() });
  } catch (error) {
    if (error instanceof BtrfsError || hostCode(error) !== 'EBUSY') throw hostError(error, 'open', path);
    throw busy(path, 'the device is mounted or has another writer: release it first, or open it read-only');
  }
}

/** Makes a sparse file of zeros. A failure leaves no new file, and a size that the host refuses harms no old one. */
export async function createImageFile(path: string, size: number, force: boolean): Promise<ImageFile> {
  // Opening may make the file, and then fail to lock it.
  let fresh = !(await lstat(hostPath(path)).catch(ignore));
  let file: ImageFile | undefined;
  try {
    const made = await openLocked(path, O_RDWR | O_CREAT | O_EXCL).catch((error: unknown) => {
      if (hostCode(error) !== 'EEXIST') throw error;
      fresh = false;
    });
    file = await (made ? adopt(path, made) : openImageFile(path, false));
    await makeEmpty(path, file, size, force);
    if (fresh) await syncDirectory(dirname(path));
    return { ...file, size };
  } catch (error) {
    // The first error is the one to report. After EBUSY, the new file belongs to whoever locked it first.
    await file?.close().catch(() => undefined);
    if (fresh && !hasCode(error, 'EBUSY')) await unlink(hostPath(path)).catch(() => undefined);
    throw hostError(error, 'open', path);
  }
}

async function makeEmpty(path: string, file: ImageFile, size: number, force: boolean): Promise<void> {
  const details = { syscall: 'open', path };
  if (file.isBlockDevice) throw new BtrfsError('EINVAL', 'a block device cannot be created: open it instead', details);
  if (file.size > 0) {
    if (!force) throw new BtrfsError('EEXIST', 'the file exists and is not empty: use `force` to replace it', details);
    if (size > file.size) await file.handle.truncate(size);
    await file.handle.truncate(0);
  }
  await file.handle.truncate(size);
}

/** Flushing a new file does not make its name durable. */
export async function syncDirectory(path: string): Promise<void> {
  let directory: FileHandle | undefined;
  try {
    directory = await open(hostPath(path), O_RDONLY);
    await directory.sync();
  } catch (error) {
    // Windows and some network file systems cannot sync a directory, and we may not be allowed to read it.
    if (!['EACCES', 'EPERM', 'EISDIR', 'EINVAL', 'ENOTSUP'].includes(hostCode(error) ?? '')) throw error;
  } finally {
    await directory?.close();
  }
}

async function adopt(path: string, file: LockedFile): Promise<ImageFile> {
  const { handle } = file;
  try {
    const stats = checkKind(path, await handle.stat({ bigint: true }));
    const isBlockDevice = stats.isBlockDevice();
    // The size is taken under the lock, as the last writer may have changed it.
    const size = isBlockDevice ? await measureDevice(handle) : (await handle.stat()).size;
    if (!Number.isSafeInteger(size)) {
      throw new BtrfsError('EOVERFLOW', 'the image has more than 2^53 - 1 bytes', { syscall: 'open', path });
    }
    return { ...file, size, isBlockDevice, identity: identityOf(stats) };
  } catch (error) {
    await file.close();
    throw error;
  }
}

function checkKind(path: string, stats: BigIntStats): BigIntStats {
  if (stats.isFile() || stats.isBlockDevice()) return stats;
  const code = stats.isDirectory() ? 'EISDIR' : 'EINVAL';
  throw new BtrfsError(code, 'an image must be a regular file or a block device', { syscall: 'open', path });
}

/** `stat` gives a block device no size and Node has neither `lseek` nor `ioctl`, so search for its last sector. */
async function measureDevice(handle: FileHandle): Promise<number> {
  const sector = new Uint8Array(DEVICE_SECTOR);
  let sectors = 0;
  for (let step = 2 ** 43; step >= 1; step /= 2) {
    const exists = await handle.read(sector, 0, DEVICE_SECTOR, (sectors + step - 1) * DEVICE_SECTOR).then(
      ({ bytesRead }) => bytesRead > 0,
      // On Linux only a sector that exists can fail, and a disk with bad sectors must still open.
      () => process.platform === 'linux',
    );
    if (exists) sectors += step;
  }
  return sectors * DEVICE_SECTOR;
}
