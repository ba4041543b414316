// A seed gives a new volume, and the way to mount it.
import { yieldToEventLoop } from '#platform';
import type { MountOptions } from '../../api/arguments/options.js';
import type { FileSystem } from '../../api/file-system.js';
import { formatDevices, type FormatFeatures, type MkfsOptions } from '../../api/images/mkfs.js';
import { mountOn } from '../../api/mounting.js';
import { preloadAll } from '../../api/preload-all.js';
import { SeededRandom } from '../../base/random.js';
import type { Size } from '../../base/size.js';
import type { BlockDevice } from '../../device/block-device.js';
import { Scheduler } from '../../task/scheduler.js';
import { SeededScheduler } from '../../task/seeded-scheduler.js';
import type { SimulatedDiskOptions } from '../simulated-disk.js';
import { type Layout, membersOf, newDisks, SPARES } from './layouts.js';
import { Picker } from './picker.js';

/** What is fixed of a volume. The seed decides the rest. */
export interface VolumePlan {
  readonly layout: Layout;
  /** Of each disk. */
  readonly size: Size;
  /** Whether it is meant to fill up. */
  readonly tight?: boolean;
  readonly quotas?: boolean;
  readonly format?: MkfsOptions;
  readonly options?: MountOptions;
  readonly disks?: SimulatedDiskOptions;
  /** Makes devices in the place of simulated disks. */
  readonly newDisks?: (count: number, size: Size, options: SimulatedDiskOptions) => Promise<BlockDevice[]>;
  /** Gives the devices through which the disks are used. */
  readonly wrap?: (disks: BlockDevice[]) => Promise<BlockDevice[]>;
  /** Called for each mount. */
  readonly newScheduler?: () => Scheduler;
}

/** A formatted volume. */
export interface PreparedVolume {
  /** The last ones are blank. */
  readonly disks: BlockDevice[];
  /** Mounts those of the devices that belong to the volume. */
  readonly open: (devices: BlockDevice[], options?: MountOptions, scheduler?: Scheduler) => Promise<FileSystem>;
}

function chooseFormat(pick: Picker, { layout: { data, metadata }, tight }: VolumePlan): MkfsOptions {
  const features: FormatFeatures = {
    mixedGroups: data === metadata && pick.chance(0.2),
    skinnyMetadata: pick.chance(0.8),
    noHoles: pick.chance(0.7),
    freeSpaceTree: pick.chance(0.8),
  };
  features.blockGroupTree = features.noHoles && features.freeSpaceTree && pick.chance(0.3);
  const nodeSize = features.mixedGroups || tight || pick.chance(0.9) ? '4K' : '16K';
  const checksum = pick.weighted({ crc32c: 94, xxhash: 4, sha256: 1, blake2: 1 });
  return { features, data, metadata, nodeSize, checksum };
}

/** Mount options under which a seed repeats its run. */
export function repeatable(seed: number): MountOptions {
  const random = new SeededRandom(seed, 1);
  let time = 1.7e12;
  const environment = { now: () => time++, fillRandom: (bytes: Uint8Array) => random.fill(bytes) };
  return { environment, threadPool: 0, commitInterval: 0 };
}

/** Makes the volume of a seed. */
export async function prepareVolume(seed: number, plan: VolumePlan): Promise<PreparedVolume> {
  const { layout, wrap } = plan;
  const setup = new Picker(seed);
  // The first two draws of a seed are left to a caller who picks the plan with them.
  setup.fraction();
  setup.fraction();
  const format = { ...chooseFormat(setup, plan), ...plan.format };
  const options: MountOptions = {
    compress: setup.one(['no', 'no', 'no', 'lzo', 'zlib:1', 'zstd:1'] as const),
    discard: setup.chance(0.3),
    reclaimThreshold: setup.chance(0.1) ? 50 : 0,
    autodefrag: setup.chance(0.2),
    hotTrack: setup.chance(0.2),
    readPolicy: setup.one(['pid', 'round-robin'] as const),
    ...(setup.chance(0.3) && { cacheSize: 0, dirtySize: 0 }),
    ...plan.options,
  };
  const disks = await (plan.newDisks ?? newDisks)(layout.devices + SPARES, plan.size, {
    seed,
    reorder: setup.chance(0.3),
    ...plan.disks,
  });
  // No seed decides when an import ends.
  preloadAll();
  const { environment } = repeatable(seed);
  const devices = wrap ? await wrap(disks) : disks;
  await new SeededScheduler(seed).run(formatDevices(devices.slice(0, layout.devices), { ...format, environment }));
  const open: PreparedVolume['open'] = async (all, more, scheduler = plan.newScheduler?.() ?? new Scheduler()) => {
    // The disks' clock comes to rest, however many turns the mount takes to begin.
    await yieldToEventLoop();
    return mountOn(scheduler, await membersOf(all), { ...options, ...repeatable(seed + 1), ...more });
  };
  if (plan.quotas ?? setup.chance(0.2)) {
    const fs = await open(devices);
    await fs.quotas.enable();
    await fs.unmount();
  }
  return { disks, open };
}
