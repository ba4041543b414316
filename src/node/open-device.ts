import { BtrfsError, hasCode } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import { FileDevice } from './file-device.js';

/** The scheme of a URL in lower case, or nothing for a path. A Windows drive letter is no scheme. */
function schemeOf(location: string | URL): string | undefined {
  return /^([a-z][a-z\d+.-]+):\/\//i.exec(String(location))?.[1].toLowerCase();
}

/** Whether `location` is on a server, and not a path or a `file:` URL. */
export function isRemote(location: string | URL): boolean {
  return (schemeOf(location) ?? 'file') !== 'file';
}

/** A location for messages: an HTTP URL loses its password and its query, which may hold a signature. */
export function displayName(location: string | URL): string {
  if (!schemeOf(location)?.startsWith('http')) return String(location);
  const { origin, pathname } = new URL(location);
  return origin + pathname;
}

/** Opens a file or a block device, as `openDevice` does. */
export function* openFile(path: string | URL, readOnly: boolean | undefined): Task<FileDevice> {
  try {
    return yield* FileDevice.opening(path, Boolean(readOnly));
  } catch (error) {
    if (readOnly !== undefined || !['EACCES', 'EPERM', 'EROFS'].some((code) => hasCode(error, code))) throw error;
    return yield* FileDevice.opening(path, true);
  }
}

/**
 * Opens a path, a `file:` URL, an NBD URL or an HTTP URL. What cannot be written is opened read-only, or with
 * `readOnly: false` is refused. The caller closes the device.
 * @public
 */
export async function openDevice(location: string | URL, options: { readOnly?: boolean } = {}): Promise<BlockDevice> {
  const { readOnly } = options;
  const scheme = schemeOf(location);
  if (scheme === undefined || scheme === 'file') return new Scheduler().run(openFile(location, readOnly));
  if (scheme === 'http' || scheme === 'https') {
    if (readOnly === false) throw new BtrfsError('EROFS', 'an image over HTTP can only be opened read-only');
    const { HttpDevice } = await import('../device/http-device.js');
    return HttpDevice.open(location);
  }
  if (!scheme.startsWith('nbd')) {
    throw new BtrfsError('EINVAL', `${scheme}:// is not understood: give a path, or an nbd, nbds, http or https URL`);
  }
  const { NbdDevice } = await import('./nbd/nbd-device.js');
  const device = await NbdDevice.connect(location, { readOnly });
  if (readOnly !== false || !device.readOnly) return device;
  await device.close();
  throw new BtrfsError('EROFS', `the server exports ${device.url} read-only, so it can only be opened read-only`);
}
