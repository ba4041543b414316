import { viewOf } from '../../base/bytes.js';
import type { Environment } from '../../base/environment.js';
import { BtrfsError, ignore } from '../../base/errors.js';
import { SeededRandom } from '../../base/random.js';
import { MiB } from '../../base/size.js';
import { parseUuid } from '../../base/uuid.js';
import type { BlockDevice } from '../../device/block-device.js';
import { importTree } from '../../jobs/archive/import/import.js';
import { eraseVolume, leastDeviceSize, makeVolume } from '../../jobs/mkfs/mkfs.js';
import { Scheduler } from '../../task/scheduler.js';
import { startMount } from '../mounting.js';
import { hostEnvironment } from '../../platform/host-environment.js';
import { withCleanUp } from '../../task/task.js';
import { openPartition } from '../../volume/locate.js';
import {
  applyMountOptions,
  DEFAULT_SETTINGS,
  deviceList,
  type MountOptions,
  partitionChoice,
  pick,
  requireJob,
} from '../arguments/options.js';
import {
  IMPORT_OPTION_NAMES,
  type ImportOptions,
  type OpenSource,
  openTar,
  planImport,
  startReport,
  type TarSource,
  type TreeReport,
} from './archives.js';
import { chooseLayout, MKFS_OPTION_NAMES, type MkfsOptions } from './mkfs.js';

/** How to make a volume and fill it. With `uuid` and `sourceDateEpoch`, the same source gives the same bytes. @public */
export interface BuildOptions
  extends MkfsOptions, ImportOptions, Pick<MountOptions, 'compress' | 'compressForce' | 'threadPool'> {}

const MOUNT_NAMES = ['compress', 'compressForce', 'threadPool'] as const;
export const BUILD_OPTION_NAMES = [...MKFS_OPTION_NAMES, ...IMPORT_OPTION_NAMES, ...MOUNT_NAMES];

/** A build only appends to its trees, so few of their blocks are needed twice. */
const CACHE_SIZE = 32 * MiB;

/** The clock stands at the epoch, and the other UUIDs follow from the volume's, as far as each is given. */
function chooseEnvironment({ uuid, sourceDateEpoch, environment = hostEnvironment }: BuildOptions): Environment {
  const view = uuid === undefined ? undefined : viewOf(parseUuid(uuid));
  const random = view && new SeededRandom(...[0, 4, 8, 12].map((at) => view.getUint32(at)));
  return {
    now: () => (sourceDateEpoch === undefined ? environment.now() : sourceDateEpoch * 1000),
    fillRandom: (bytes) => (random ? random.fill(bytes) : environment.fillRandom(bytes)),
  };
}

/**
 * Checks the options and the source, and only then calls `withDevice`, which lends a device to the work it is given.
 * With `growing`, that device is empty and grows as it fills.
 */
export async function buildVolume(
  open: OpenSource,
  options: BuildOptions,
  growing: boolean,
  withDevice: (work: (device: BlockDevice) => Promise<void>) => Promise<void>,
): Promise<TreeReport> {
  const { report, omit } = startReport(options);
  const plan = planImport(options, omit, growing);
  const layout = chooseLayout(pick<MkfsOptions>(options, MKFS_OPTION_NAMES), 1);
  const choice = partitionChoice(options);
  const environment = chooseEnvironment(options);
  const settings = applyMountOptions(
    { ...DEFAULT_SETTINGS, environment, readOnly: false, commitInterval: 0, cacheSize: CACHE_SIZE },
    pick<MountOptions>(options, MOUNT_NAMES),
  );
  const scheduler = new Scheduler();
  const source = await scheduler.run(open(omit, plan));
  const fill = async (device: BlockDevice): Promise<void> => {
    const mount = await startMount([device], settings, scheduler);
    await scheduler.run(withCleanUp(importTree(mount.transactions, mount, source, plan), () => mount.unmount()));
  };
  try {
    await withDevice(async (whole) => {
      const device = await scheduler.run(openPartition(whole, choice));
      if (growing) await device.resize?.(leastDeviceSize(layout));
      await scheduler.run(makeVolume([device], layout, environment, options.force ?? false));
      await fill(device).catch(async (error: unknown) => {
        // An empty volume could be taken for the finished one.
        await scheduler.run(eraseVolume(device)).catch(ignore);
        throw error;
      });
    });
  } finally {
    source.close();
  }
  return report;
}

/**
 * Makes a volume that holds the members of a tar archive. A device of size 0 is grown, with its `resize`, to the least
 * that the volume needs. A failure leaves no volume on the device.
 * @public
 */
export async function buildFromTar(
  device: BlockDevice,
  tar: TarSource,
  options: BuildOptions = {},
): Promise<TreeReport> {
  requireJob(options, BUILD_OPTION_NAMES);
  if (deviceList(device)[0] !== device) throw new BtrfsError('EINVAL', 'a build takes one device');
  return buildVolume(openTar(tar), options, device.size === 0, (work) => work(device));
}
