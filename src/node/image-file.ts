import { type BigIntStats, constants } from 'node:fs';
import { dirname } from 'node:path';
import { BtrfsError, hasCode, ignore } from '../base/errors.js';
import { DEVICE_SECTOR } from '../device/requests.js';
import { untilEnded } from '../task/concurrency.js';
import { orElse, type Task } from '../task/task.js';
import { hostCode, hostError } from './host-error.js';
import { hostCalls } from './host/calls.js';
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
export function* openImageFile(path: string, readOnly: boolean): Task<ImageFile> {
  try {
    // Look first: opening a FIFO would wait for its other end.
    const exclusive = checkKind(path, yield* hostCalls.stat(hostPath(path))).isBlockDevice() ? O_EXCL : 0;
    if (!readOnly) return yield* adopt(path, yield* openLocked(path, O_RDWR | exclusive));
    const fd = yield* hostCalls.open(hostPath(path), O_RDONLY);
    return yield* adopt(path, { fd, close: () => hostCalls.close(fd) });
  } catch (error) {
    if (error instanceof BtrfsError || hostCode(error) !== 'EBUSY') throw hostError(error, 'open', path);
    throw busy(path, 'the device is mounted or has another writer: release it first, or open it read-only');
  }
}

/** Makes a sparse file of zeros. A failure leaves no new file, and a size that the host refuses harms no old one. */
export function* createImageFile(path: string, size: number, force: boolean): Task<ImageFile> {
  // Opening may make the file, and then fail to lock it.
  let fresh = !(yield* orElse(hostCalls.lstat(hostPath(path)), ignore));
  let file: ImageFile | undefined;
  try {
    const made = yield* orElse(openLocked(path, O_RDWR | O_CREAT | O_EXCL), (error) => {
      if (hostCode(error) !== 'EEXIST') throw error;
      fresh = false;
    });
    file = yield* made ? adopt(path, made) : openImageFile(path, false);
    yield* makeEmpty(path, file, size, force);
    if (fresh) yield* syncDirectory(dirname(path));
    return { ...file, size };
  } catch (error) {
    // The first error is the one to report. After EBUSY, the new file belongs to whoever locked it first.
    if (file) yield* untilEnded(file.close());
    if (fresh && !hasCode(error, 'EBUSY')) yield* untilEnded(hostCalls.unlink(hostPath(path)));
    throw hostError(error, 'open', path);
  }
}

function* makeEmpty(path: string, file: ImageFile, size: number, force: boolean): Task<void> {
  const details = { syscall: 'open', path };
  if (file.isBlockDevice) throw new BtrfsError('EINVAL', 'a block device cannot be created: open it instead', details);
  if (file.size > 0) {
    if (!force) throw new BtrfsError('EEXIST', 'the file exists and is not empty: use `force` to replace it', details);
    if (size > file.size) yield* hostCalls.ftruncate(file.fd, size);
    yield* hostCalls.ftruncate(file.fd, 0);
  }
  yield* hostCalls.ftruncate(file.fd, size);
}

/** Flushing a new file does not make its name durable. */
export function* syncDirectory(path: string): Task<void> {
  let directory: number | undefined;
  try {
    directory = yield* hostCalls.open(hostPath(path), O_RDONLY);
    yield* hostCalls.fsync(directory);
  } catch (error) {
    // Windows and some network file systems cannot sync a directory, and we may not be allowed to read it.
    if (!['EACCES', 'EPERM', 'EISDIR', 'EINVAL', 'ENOTSUP'].includes(hostCode(error) ?? '')) throw error;
  } finally {
    if (directory !== undefined) yield* hostCalls.close(directory);
  }
}

function* adopt(path: string, file: LockedFile): Task<ImageFile> {
  const { fd } = file;
  try {
    const stats = checkKind(path, yield* hostCalls.fstat(fd));
    const isBlockDevice = stats.isBlockDevice();
    // The size is taken under the lock, as the last writer may have changed it.
    const size = isBlockDevice ? yield* measureDevice(fd) : Number(stats.size);
    if (!Number.isSafeInteger(size)) {
      throw new BtrfsError('EOVERFLOW', 'the image has more than 2^53 - 1 bytes', { syscall: 'open', path });
    }
    return { ...file, size, isBlockDevice, identity: identityOf(stats) };
  } catch (error) {
    yield* file.close();
    throw error;
  }
}

function checkKind(path: string, stats: BigIntStats): BigIntStats {
  if (stats.isFile() || stats.isBlockDevice()) return stats;
  const code = stats.isDirectory() ? 'EISDIR' : 'EINVAL';
  throw new BtrfsError(code, 'an image must be a regular file or a block device', { syscall: 'open', path });
}

/** `stat` gives a block device no size and Node has neither `lseek` nor `ioctl`, so search for its last sector. */
function* measureDevice(fd: number): Task<number> {
  const sector = new Uint8Array(DEVICE_SECTOR);
  let sectors = 0;
  for (let step = 2 ** 43; step >= 1; step /= 2) {
    const reading = hostCalls.read(fd, sector, (sectors + step - 1) * DEVICE_SECTOR);
    // On Linux only a sector that exists can fail, and a disk with bad sectors must still open.
    if (yield* orElse(reading, () => process.platform === 'linux')) sectors += step;
  }
  return sectors * DEVICE_SECTOR;
}
