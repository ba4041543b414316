import { stat } from 'node:fs/promises';
import { requireJob } from '../api/arguments/options.js';
import type { TreeReport } from '../api/images/archives.js';
import { BUILD_OPTION_NAMES, type BuildOptions, buildVolume } from '../api/images/build.js';
import { BtrfsError, ignore } from '../base/errors.js';
import { parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { FileDevice } from './file-device.js';
import { hostPath, hostPathText } from './host/paths.js';
import { isRemote, openDevice } from './open-device.js';
import { replaceFile } from './replace-file.js';
import { type HostOptions, type HostSource, identify, openHostSource } from './trees.js';

/** How to build an image. @public */
export interface BuildImageOptions extends BuildOptions, HostOptions {
  /** The size of the file. Left out, it is the least that holds the tree and that Linux can still write to. */
  size?: Size;
}

type Work = (device: BlockDevice) => Promise<void>;

async function withOpen(opening: Promise<BlockDevice>, work: Work): Promise<void> {
  const device = await opening;
  try {
    await work(device);
  } finally {
    await device.close?.();
  }
}

/**
 * Makes an image of a directory or a tar archive, without root. A failure leaves no new file, and an old one as it was.
 * A block device, a partition or an NBD export is written in place, and after a failure holds no volume.
 * @public
 */
export async function buildImage(
  image: string | URL,
  from: HostSource,
  options: BuildImageOptions = {},
): Promise<TreeReport> {
  requireJob(options, [...BUILD_OPTION_NAMES, 'size', 'xattrs']);
  const size = options.size === undefined ? undefined : parseSize(options.size);
  const excluded = new Set<string>();
  const open = openHostSource(from, options, excluded);
  const given = isRemote(image) ? undefined : hostPathText(image);
  const old = given === undefined ? undefined : await stat(hostPath(given)).catch(ignore);
  if (given !== undefined && old?.isFile()) excluded.add(identify(given));

  if (given === undefined || options.partition !== undefined || (old && !old.isFile())) {
    if (size !== undefined) throw new BtrfsError('EINVAL', 'a device or a partition has its own size: leave size out');
    return buildVolume(open, options, false, (work) => withOpen(openDevice(image, { readOnly: false }), work));
  }
  if (old?.size && !options.force) {
    throw new BtrfsError('EEXIST', 'the file exists and is not empty: use `force` to replace it', {
      syscall: 'open',
      path: given,
    });
  }
  return buildVolume(open, options, size === undefined, (work) => {
    const build = (): Promise<void> =>
      replaceFile(given, (partial) => {
        excluded.add(identify(partial));
        return withOpen(FileDevice.create(partial, size ?? 0), work);
      });
    // Opening the old file refuses one that is in use, and keeps other writers out.
    return old ? withOpen(FileDevice.open(given), build) : build();
  });
}
