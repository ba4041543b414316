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
import { chooseLayout, formatDevices, MKFS_OPTION_NAMES, type MkfsOptions } from '../api/images/mkfs.js';
import { openMount, settingsOn, startMount } from '../api/mounting.js';
import { BtrfsError, ignore } from '../base/errors.js';
import { parseSize, type Size } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { requireDeviceSize } from '../jobs/mkfs/mkfs.js';
import type { Mount } from '../mount/mount.js';
import type { MountSettings } from '../mount/settings.js';
import { allDone, untilEnded } from '../task/concurrency.js';
import { resizeDevice } from '../task/device-requests.js';
import { awaited } from '../task/future.js';
import { currentFiber, Scheduler } from '../task/scheduler.js';
import { orElse, type Task } from '../task/task.js';
import { FileDevice } from './file-device.js';
import { hostCalls, nowOrLater } from './host/calls.js';
import { hostPath, hostPathText } from './host/paths.js';
import { displayName, isRemote, openDevice, openFile } from './open-device.js';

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

function settingsFor(paths: readonly (string | URL)[], options: MountOptions): MountSettings {
  const { scheduler } = currentFiber();
  const settings = scheduler.synchronous
    ? settingsOn(scheduler, options)
    : applyMountOptions(DEFAULT_SETTINGS, options);
  const remote = settings.synchronous ? paths.find(isRemote) : undefined;
  if (remote === undefined) return settings;
  const wayOut = "mount it without `synchronous`, and lend it to a worker with serve and connect from 'btrfs-ts/fs'";
  const details = { syscall: 'mount', path: displayName(remote) };
  throw new BtrfsError('ENOTSUP', `a server answers only through the event loop: ${wayOut}`, details);
}

function closeDevice(device: BlockDevice): Task<void> {
  return nowOrLater(
    () => (device as FileDevice).closeSync(),
    async () => device.close?.(),
  );
}

/** The mount gets a scheduler of its own. */
function mountDevices(devices: readonly BlockDevice[], settings: MountSettings): Task<Mount> {
  const scheduler = new Scheduler(settings.synchronous);
  return nowOrLater(
    () => scheduler.block(openMount(scheduler, devices, settings)),
    () => startMount(devices, settings, scheduler),
  );
}

/** Opens each path and mounts what `prepare` leaves on them. A failure closes them again, in reverse order. */
function* mountFiles(
  paths: readonly (string | URL)[],
  options: MountOptions,
  open: (path: string | URL) => Task<BlockDevice>,
  prepare?: (devices: BlockDevice[]) => Task<void>,
): Task<FileSystem> {
  const settings = settingsFor(paths, options);
  const devices: BlockDevice[] = [];
  const release = (): Task<void> => allDone(devices.toReversed().map(closeDevice));
  try {
    for (const path of paths) devices.push(yield* open(path));
    if (prepare) yield* prepare(devices);
    return new FileSystem(yield* mountDevices(devices, settings), release);
  } catch (error) {
    yield* untilEnded(release());
    throw devices.length === paths.length
      ? inCall(error, { syscall: 'mount', path: paths.map(displayName).join(', ') })
      : error;
  }
}

/** Mounts an image file, a block device, or an NBD or HTTP URL. `unmount` closes it. @public */
export function openImage(paths: ImagePaths, options: MountOptions = {}): Promise<FileSystem> {
  return new Scheduler().run(mountImage(paths, options));
}

/** Makes a volume in new image files, and mounts it. Without `force`, it overwrites nothing. @public */
export function createImage(paths: ImagePaths, options: CreateImageOptions = {}): Promise<FileSystem> {
  return new Scheduler().run(mountNewImage(paths, options));
}

/** The task behind `openImage`. */
export function* mountImage(paths: ImagePaths, options: MountOptions): Task<FileSystem> {
  return yield* mountFiles(pathList(paths), options, (path) => {
    const readOnly = options.rescue || options.readOnly;
    return isRemote(path) ? awaited(openDevice(path, { readOnly })) : openFile(path, readOnly);
  });
}

/** The task behind `createImage`. */
export function* mountNewImage(paths: ImagePaths, options: CreateImageOptions): Task<FileSystem> {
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
  const image = new NewImage(size, format);
  try {
    return yield* mountFiles(
      list,
      pick<MountOptions>(options, MOUNT_OPTION_NAMES),
      (path) => image.open(path),
      (devices) => image.format(devices),
    );
  } catch (error) {
    for (const path of image.created) yield* untilEnded(hostCalls.unlink(hostPath(path)));
    throw error;
  }
}

/** The files of a volume that is being made. */
class NewImage {
  readonly created: string[] = [];
  private readonly replaced: FileDevice[] = [];

  constructor(
    private readonly size: number | undefined,
    private readonly options: MkfsOptions,
  ) {}

  *open(location: string | URL): Task<BlockDevice> {
    const { size } = this;
    if (isRemote(location)) {
      if (size !== undefined) throw new BtrfsError('EINVAL', "a server decides its device's size: leave size out");
      return yield* awaited(openDevice(location, { readOnly: false }));
    }
    const path = hostPathText(location);
    const existing = yield* orElse(hostCalls.stat(hostPath(path)), ignore);
    if (size === undefined && !existing) throw new BtrfsError('EINVAL', 'a new image needs a `size`, such as 1G');
    if (size === undefined) return yield* FileDevice.opening(path, false);
    // An old file stays as it is until every other is open too.
    const replacing = existing?.isFile() && (this.options.force || existing.size === 0n);
    const device = yield* replacing ? FileDevice.opening(path, false) : FileDevice.creating(path, size, false);
    if (replacing) this.replaced.push(device);
    if (!existing) this.created.push(path);
    return device;
  }

  *format(devices: BlockDevice[]): Task<void> {
    if (this.size !== undefined) yield* makeBlank(this.replaced, this.size);
    yield* formatDevices(devices, this.options);
  }
}

/** Turns each file into `size` bytes of zeros. A size that the host refuses for one of them harms none. */
function* makeBlank(files: readonly FileDevice[], size: number): Task<void> {
  const sizes = files.map((file) => file.size);
  try {
    for (const file of files) if (size > file.size) yield* resizeDevice(file, size);
  } catch (error) {
    for (const [index, file] of files.entries()) yield* untilEnded(resizeDevice(file, sizes[index]));
    throw error;
  }
  for (const file of files) {
    yield* resizeDevice(file, 0);
    yield* resizeDevice(file, size);
  }
}
