import { rm, stat } from 'node:fs/promises';
import {
  applyMountOptions,
  DEFAULT_SETTINGS,
  MOUNT_OPTION_NAMES,
  type MountOptions,
  pick,
  requireKnownOptions,
} from '../api/arguments/options.js';
import { inCall } from '../api/context.js';
import { FileSystem } from '../api/file-system.js';
import { chooseLayout, mkfs, MKFS_OPTION_NAMES, type MkfsOptions } from '../api/images/mkfs.js';
import { BtrfsError, ignore } from '../base/errors.js';
import { allFinished } from '../base/promises.js';
import { parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { requireDeviceSize } from '../jobs/mkfs/mkfs.js';
import { startMount } from '../api/mounting.js';
import { FileDevice } from './file-device.js';
import { hostPath, hostPathText } from './host/paths.js';
import { displayName, isRemote, openDevice } from './open-device.js';

/** The image file or block device of a volume, or those of a volume with several. @public */
export type ImagePaths = string | URL | readonly (string | URL)[];

/** How to make an image and mount it. @public */
export interface CreateImageOptions extends MkfsOptions, MountOptions {
  /** The size of each new file, which is sparse. Leave it out to use a file or block device that exists as it is. */
  size?: Size;
}

function pathList(paths: ImagePaths): (string | URL)[] {
  const list = [paths].flat();
  if (list.length === 0) throw new BtrfsError('EINVAL', 'no image was given');
  return list;
}

/** Opens each path and mounts what `prepare` leaves on them. A failure closes them again, in reverse order. */
async function mountFiles(
  paths: readonly (string | URL)[],
  options: MountOptions,
  open: (path: string | URL) => Promise<BlockDevice>,
  prepare?: (devices: BlockDevice[]) => Promise<void>,
): Promise<FileSystem> {
  const settings = applyMountOptions(DEFAULT_SETTINGS, options);
  const devices: BlockDevice[] = [];
  const release = (): Promise<void> => allFinished(devices.toReversed().map(async (device) => device.close?.()));
  try {
    for (const path of paths) devices.push(await open(path));
    await prepare?.(devices);
    return new FileSystem(await startMount(devices, settings), release);
  } catch (error) {
    await release().catch(ignore);
    throw devices.length === paths.length
      ? inCall(error, { syscall: 'mount', path: paths.map(displayName).join(', ') })
      : error;
  }
}

/** Mounts an image file, a block device, or an NBD or HTTP URL. `unmount` closes it. @public */
export async function openImage(paths: ImagePaths, options: MountOptions = {}): Promise<FileSystem> {
  return mountFiles(pathList(paths), options, (path) =>
    openDevice(path, { readOnly: options.rescue || options.readOnly }),
  );
}

/** Makes a volume in new image files, and mounts it. Without `force`, it overwrites nothing. @public */
export async function createImage(paths: ImagePaths, options: CreateImageOptions = {}): Promise<FileSystem> {
  const list = pathList(paths);
  requireKnownOptions(options, ['size', ...MKFS_OPTION_NAMES, ...MOUNT_OPTION_NAMES]);
  const format = pick<MkfsOptions>(options, MKFS_OPTION_NAMES);
  const size = options.size === undefined ? undefined : parseSize(options.size);
  if (size !== undefined && options.partition !== undefined) {
    throw new BtrfsError('EINVAL', 'a partition has its own size: leave size out');
  }
  // Every option is checked before a file is touched.
  const layout = chooseLayout(format, list.length);
  if (size !== undefined) requireDeviceSize(size, layout);
  const created: string[] = [];
  const replaced: FileDevice[] = [];
  const open = async (location: string | URL): Promise<BlockDevice> => {
    if (isRemote(location)) {
      if (size !== undefined) throw new BtrfsError('EINVAL', "a server decides its device's size: leave size out");
      return openDevice(location, { readOnly: false });
    }
    const path = hostPathText(location);
    const existing = await stat(hostPath(path)).catch(ignore);
    if (size === undefined && !existing) throw new BtrfsError('EINVAL', 'a new image needs a `size`, such as 1G');
    if (size === undefined) return FileDevice.open(path);
    // An old file stays as it is until every other is open too.
    const replacing = existing?.isFile() && (options.force || existing.size === 0);
    const device = await (replacing ? FileDevice.open(path) : FileDevice.create(path, size));
    if (replacing) replaced.push(device);
    if (!existing) created.push(path);
    return device;
  };
  try {
    return await mountFiles(list, pick<MountOptions>(options, MOUNT_OPTION_NAMES), open, async (devices) => {
      if (size !== undefined) await makeBlank(replaced, size);
      await mkfs(devices, format);
    });
  } catch (error) {
    for (const path of created) await rm(hostPath(path), { force: true }).catch(ignore);
    throw error;
  }
}

/** Turns each file into `size` bytes of zeros. A size that the host refuses for one of them harms none. */
async function makeBlank(files: readonly FileDevice[], size: number): Promise<void> {
  const sizes = files.map((file) => file.size);
  try {
    for (const file of files) if (size > file.size) await file.resize(size);
  } catch (error) {
    for (const [index, file] of files.entries()) await file.resize(sizes[index]).catch(ignore);
    throw error;
  }
  for (const file of files) {
    await file.resize(0);
    await file.resize(size);
  }
}
