import { deviceList, type MountOptions } from '../api/arguments/options.js';
import { FileSystem } from '../api/file-system.js';
import { formatDevices, type MkfsOptions } from '../api/images/mkfs.js';
import { openMount, settingsOn } from '../api/mounting.js';
import { preloadAll } from '../api/preload-all.js';
import type { BlockDevice } from '../device/block-device.js';
import { Scheduler } from '../task/scheduler.js';

/** `mkfs`, before it returns. Each device needs `readSync`, `writeSync` and `flushSync`. @public */
export function mkfsSync(devices: BlockDevice | BlockDevice[], options: MkfsOptions = {}): void {
  preloadAll();
  new Scheduler(true).block(formatDevices(devices, options));
}

/** `mount` with `synchronous` set, before it returns. The mount serves promise calls too. @public */
export function mountSync(devices: BlockDevice | BlockDevice[], options: MountOptions = {}): FileSystem {
  preloadAll();
  const scheduler = new Scheduler(true);
  return new FileSystem(scheduler.block(openMount(scheduler, deviceList(devices), settingsOn(scheduler, options))));
}
