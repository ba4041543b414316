import { MOUNT_OPTION_NAMES, type MountOptions, pick, requireKnownOptions } from '../api/arguments/options.js';
import { dirname } from '../api/arguments/path-text.js';
import { toOptions } from '../api/arguments/values.js';
import type { FileSystem } from '../api/file-system.js';
import { MKFS_OPTION_NAMES, type MkfsOptions } from '../api/images/mkfs.js';
import { toNodeFs } from '../api/node-fs/local.js';
import type { Size } from '../base/size.js';
import { MemoryDevice } from '../device/memory-device.js';
import { mkfsSync, mountSync } from './volumes.js';

/** How to format and mount a volume in memory. @public */
export interface MemoryVolumeOptions extends MkfsOptions, MountOptions {
  /** The most that it can hold: 16 GiB by default. Only what is written takes memory. */
  size?: Size;
}

/**
 * A new volume in memory, on a synchronous mount. It starts with `files`, by their paths, where null stands for a
 * directory. It needs no unmount.
 * @public
 */
export function createMemoryVolume(
  files: Record<string, string | Uint8Array | null> = {},
  options: MemoryVolumeOptions = {},
): FileSystem {
  requireKnownOptions(options, ['size', ...MKFS_OPTION_NAMES, ...MOUNT_OPTION_NAMES]);
  const entries = Object.entries(toOptions(files));
  const device = new MemoryDevice(options.size ?? '16G');
  // A second copy in the same memory would guard against nothing.
  mkfsSync(device, { ...pick<MkfsOptions>(options, MKFS_OPTION_NAMES), metadata: options.metadata ?? 'single' });
  const mounting = pick<MountOptions>(options, MOUNT_OPTION_NAMES);
  const isSealed = Boolean(options.readOnly || options.rescue);
  const volume = mountSync(device, isSealed ? { ...mounting, readOnly: false, rescue: false } : mounting);
  const { mkdirSync, writeFileSync } = toNodeFs(volume);
  for (const [path, data] of entries) {
    mkdirSync(data === null ? path : dirname(path), { recursive: true });
    if (data !== null) writeFileSync(path, data as string | Uint8Array);
  }
  if (!isSealed) return volume;
  volume.unmountSync();
  return mountSync(device, mounting);
}
