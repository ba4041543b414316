import { rm, stat } from 'node:fs/promises';
import { inCall } from '../api/context.js';
import { FileSystem } from '../api/file-system.js';
import { chooseLayout, mkfs, MKFS_OPTION_NAMES, type MkfsOptions } from '../api/mkfs.js';
import {
  applyMountOptions,
  DEFAULT_SETTINGS,
  MOUNT_OPTION_NAMES,
  type MountOptions,
  pick,
  requireKnownOptions,
} from '../api/options.js';
import { BtrfsError } from '../base/errors.js';
import { allFinished, ignore } from '../base/promises.js';
import { parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { requireDeviceSize } from '../jobs/mkfs/mkfs.js';
import { Mount } from '../jobs/mount/mount.js';
import { FileDevice } from './file-device.js';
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
    return new FileSystem(await Mount.open(devices, settings), release);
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
  const created: (string | URL)[] = [];
  const open = async (path: string | URL): Promise<BlockDevice> => {
    if (isRemote(path)) {
      if (size !== undefined) throw new BtrfsError('EINVAL', "a server decides its device's size: leave size out");
      return openDevice(path, { readOnly: false });
    }
    const existing = await stat(path).catch(ignore);
    if (size === undefined && !existing) throw new BtrfsError('EINVAL', 'a new image needs a `size`, such as 1G');
    if (size === undefined) return FileDevice.open(path);
    const device = await FileDevice.create(path, size, { force: options.force });
    if (!existing) created.push(path);
    return device;
  };
  try {
    return await mountFiles(list, pick<MountOptions>(options, MOUNT_OPTION_NAMES), open, (devices) =>
      mkfs(devices, format),
    );
  } catch (error) {
    for (const path of created) await rm(path, { force: true }).catch(ignore);
    throw error;
  }
}
