import { type MountOptions, requireKnownOptions } from '../../api/arguments/options.js';
import type { FileSystem } from '../../api/file-system.js';
import { mkfs, type MkfsOptions } from '../../api/images/mkfs.js';
import { mount } from '../../api/mounting.js';
import { ignore } from '../../base/errors.js';
import type { BlockDevice } from '../../device/block-device.js';
import { MemoryDevice } from '../../device/memory-device.js';
import { assertInvariants } from '../invariants.js';
import { mismatch } from './fast-check.js';
import { compareVolume, type TestedVolume, type VolumeCommand, type VolumeModel } from './volume-commands.js';

/** The volume of {@link runVolumeCommands}, and what is done beside the steps. @public */
export interface VolumeRunOptions {
  /** Blank devices to format. By default 256 MiB in memory. */
  device?: BlockDevice | BlockDevice[];
  /** How to format them. By default with nodes of 4 KiB, so that trees grow tall soon. */
  mkfs?: MkfsOptions;
  /** How to mount. Unless they say otherwise, there are no threads and no timed commits. */
  mount?: MountOptions;
  /** Your own rule, after each step. It fails by throwing, or by giving `false`. */
  invariant?(fs: FileSystem, model: VolumeModel): Promise<boolean | void> | boolean | void;
}

/**
 * Makes a volume with the subvolume `/0`, and takes the steps on it and on a model. At the end it compares the two and
 * checks the invariants, before and after a remount. It rejects at the first difference or problem, and always unmounts.
 * @public
 */
export async function runVolumeCommands(
  commands: Iterable<Pick<VolumeCommand, 'run'> & { check(model: VolumeModel): boolean | Promise<boolean> }>,
  options: VolumeRunOptions = {},
): Promise<void> {
  requireKnownOptions(options, ['device', 'mkfs', 'mount', 'invariant']);
  const { device = new MemoryDevice('256M'), invariant } = options;
  const open = (): Promise<FileSystem> => mount(device, { threadPool: 0, commitInterval: 0, ...options.mount });
  await mkfs(device, options.mkfs ?? { nodeSize: '4K' });
  const model: VolumeModel = new Map([['/0', new Map()]]);
  const volume: TestedVolume = {
    fs: await open(),
    async remount() {
      await volume.fs.unmount();
      volume.fs = await open();
    },
  };
  try {
    await volume.fs.subvolumes.create('/0');
    for (const command of commands) {
      if (!(await command.check(model))) continue;
      await command.run(model, volume);
      if ((await invariant?.(volume.fs, model)) === false) throw mismatch('the invariant does not hold');
    }
    await compareVolume(model, volume.fs);
    await assertInvariants(volume.fs);
    await volume.remount();
    await compareVolume(model, volume.fs);
  } catch (error) {
    // The first failure is the one to report.
    await volume.fs.unmount().catch(ignore);
    throw error;
  }
  await volume.fs.unmount();
  await assertInvariants(device, { data: true });
}
