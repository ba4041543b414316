import { modulesAreLocal } from '#platform';
import { BtrfsError } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { Mount } from '../mount/mount.js';
import type { MountSettings } from '../mount/settings.js';
import { Scheduler } from '../task/scheduler.js';
import type { Task } from '../task/task.js';
import {
  applyMountOptions,
  DEFAULT_SETTINGS,
  deviceList,
  type MountOptions,
  requireDrivable,
} from './arguments/options.js';
import { FileSystem } from './file-system.js';

/** The settings of a mount whose scheduler has been chosen already. */
export function settingsOn({ synchronous }: Scheduler, options: MountOptions): MountSettings {
  const settings = applyMountOptions({ ...DEFAULT_SETTINGS, synchronous }, options);
  if (settings.synchronous === synchronous) return settings;
  throw new BtrfsError('EINVAL', `synchronous must be ${synchronous} for this way of mounting`);
}

/** The task that mounts, for `scheduler` to drive. */
export function* openMount(
  scheduler: Scheduler,
  devices: readonly BlockDevice[],
  settings: MountSettings,
): Task<Mount> {
  requireDrivable(scheduler, devices);
  return yield* Mount.open(devices, settings);
}

/** Mounts for a caller who awaits it. */
export async function startMount(
  devices: readonly BlockDevice[],
  settings: MountSettings,
  scheduler = new Scheduler(settings.synchronous),
): Promise<Mount> {
  // A blocking call cannot wait for an import, and a seed does not decide when one ends. Where it takes no download it
  // is done anyway, so that no later call's timing depends on being the first.
  if (scheduler.synchronous || scheduler.isSeeded) (await import('./preload-all.js')).preloadAll();
  else if (modulesAreLocal) (await import('./preload.js')).preload();
  return await scheduler.run(openMount(scheduler, devices, settings));
}

/** Mounts the volume on one or several devices. They stay the caller's to close, after `unmount`. @public */
export async function mount(devices: BlockDevice | BlockDevice[], options: MountOptions = {}): Promise<FileSystem> {
  return new FileSystem(await startMount(deviceList(devices), applyMountOptions(DEFAULT_SETTINGS, options)));
}

/** Like `mount`, on a scheduler that serves no other mount, such as a seeded one. */
export async function mountOn(
  scheduler: Scheduler,
  devices: BlockDevice | BlockDevice[],
  options: MountOptions = {},
): Promise<FileSystem> {
  return new FileSystem(await startMount(deviceList(devices), settingsOn(scheduler, options), scheduler));
}
