import { currentFiber, Scheduler } from '../../task/scheduler.js';
import type { Environment } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import { KiB, parseSize, type Size } from '../../base/size.js';
import { encodeText } from '../../base/text.js';
import { parseUuid, randomUuid } from '../../base/uuid.js';
import type { ChecksumName } from '../../codec/checksum/checksum.js';
import { checksumByName } from '../../codec/checksum/index.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { Profile } from '../../format/chunk.js';
import { CompatRo, Incompat } from '../../format/features.js';
import { isValidBlockSize, MAX_LABEL_LENGTH } from '../../format/superblock.js';
import { makeVolume, type VolumeLayout } from '../../jobs/mkfs/mkfs.js';
import { hostEnvironment } from '../../platform/host-environment.js';
import { all } from '../../task/concurrency.js';
import type { Task } from '../../task/task.js';
import { openPartition } from '../../volume/locate.js';
import {
  badOption,
  booleanOption,
  deviceList,
  environmentOption,
  partitionChoice,
  profileOption,
  requireDrivable,
  requireKnownOptions,
} from '../arguments/options.js';

/** The format features that a new volume can have or lack. @public */
export interface FormatFeatures {
  /** Data and metadata share block groups, which suits a very small volume. Off by default. */
  mixedGroups?: boolean;
  /** Smaller records of tree blocks. On by default. */
  skinnyMetadata?: boolean;
  /** Holes take no items. On by default. */
  noHoles?: boolean;
  /** Up to 65,535 hard links in one directory. On by default. */
  extendedRefs?: boolean;
  /** Free space has a tree of its own. On by default. */
  freeSpaceTree?: boolean;
  /** Block groups have a tree of their own, so a large volume mounts sooner. Needs Linux 6.1. Off by default. */
  blockGroupTree?: boolean;
}

/** How to make a volume. @public */
export interface MkfsOptions {
  /** Up to 255 bytes. */
  label?: string;
  /** Random by default. */
  uuid?: string;
  /** The size of a tree block: a power of two from 4 to 64 KiB. 16 KiB by default. */
  nodeSize?: Size;
  /**
   * The unit of file data: a power of two from 4 KiB (the default) up to the node size. Ordinary Linux builds refuse
   * to mount one above their page size, which is 4 KiB on x86-64.
   */
  sectorSize?: Size;
  /** `'crc32c'` by default. */
  checksum?: ChecksumName;
  /** The profile of file data. `'single'` by default. */
  data?: Profile;
  /** The profile of trees. By default `'dup'` on one device and `'raid1'` on several. */
  metadata?: Profile;
  /** Features to turn on or off. */
  features?: FormatFeatures;
  /** On a whole disk, the partition to format, as Linux numbers them. */
  partition?: number;
  /** On a whole disk with an MBR, the bytes in a sector: 512, 1024, 2048 or 4096. Needed only where that is unclear. */
  diskSectorSize?: number;
  /** Without it, a device that holds a file system is left alone. */
  force?: boolean;
  /** The clock and the random numbers. The host's by default. */
  environment?: Environment;
}

export const MKFS_OPTION_NAMES: readonly (keyof MkfsOptions)[] = [
  'label',
  'uuid',
  'nodeSize',
  'sectorSize',
  'checksum',
  'data',
  'metadata',
  'features',
  'partition',
  'diskSectorSize',
  'force',
  'environment',
];

const DEFAULT_FEATURES: Required<FormatFeatures> = {
  mixedGroups: false,
  skinnyMetadata: true,
  noHoles: true,
  extendedRefs: true,
  freeSpaceTree: true,
  blockGroupTree: false,
};

/** Makes an empty btrfs volume on one or several devices. @public */
export function mkfs(devices: BlockDevice | BlockDevice[], options: MkfsOptions = {}): Promise<void> {
  return new Scheduler().run(formatDevices(devices, options));
}

/** The task behind `mkfs`. */
export function* formatDevices(devices: BlockDevice | BlockDevice[], options: MkfsOptions): Task<void> {
  const list = deviceList(devices);
  requireDrivable(currentFiber().scheduler, list);
  const layout = chooseLayout(options, list.length);
  const choice = partitionChoice(options);
  const targets = yield* all(list.map((device) => openPartition(device, choice)));
  yield* makeVolume(targets, layout, options.environment ?? hostEnvironment, options.force ?? false);
}

/** Checks the options and fills in the defaults. */
export function chooseLayout(options: MkfsOptions, deviceCount: number): VolumeLayout {
  requireKnownOptions(options, MKFS_OPTION_NAMES);
  booleanOption('force', options.force ?? false);
  const environment = environmentOption(options.environment ?? hostEnvironment);
  const features = chooseFeatures(options.features ?? {});
  const { label = '' } = options;
  if (typeof label !== 'string' || /[\0\n]/.test(label) || encodeText(label).length > MAX_LABEL_LENGTH) {
    throw badOption('label', `one line of at most ${MAX_LABEL_LENGTH} bytes`, label);
  }
  const sectorSize = blockSize('sectorSize', options.sectorSize ?? 4 * KiB);
  const nodeSize = blockSize(
    'nodeSize',
    options.nodeSize ?? (features.mixedGroups ? sectorSize : Math.max(sectorSize, 16 * KiB)),
  );
  if (nodeSize < sectorSize) throw new BtrfsError('EINVAL', 'nodeSize must not be less than sectorSize');
  const shared = features.mixedGroups ? (options.data ?? options.metadata ?? 'single') : undefined;
  const data = profileOption('data', options.data ?? shared ?? 'single');
  const metadata = profileOption('metadata', options.metadata ?? shared ?? (deviceCount > 1 ? 'raid1' : 'dup'));
  for (const { name, minDevices } of [data, metadata]) {
    if (deviceCount < minDevices)
      throw new BtrfsError('EINVAL', `${name} needs at least ${minDevices} devices, not ${deviceCount}`);
  }
  if (features.mixedGroups && (nodeSize !== sectorSize || data !== metadata)) {
    throw new BtrfsError(
      'EINVAL',
      'mixed groups need nodeSize equal to sectorSize, and one profile for data and metadata',
    );
  }
  return {
    label,
    uuid: options.uuid === undefined ? randomUuid(environment) : parseUuid(options.uuid),
    nodeSize,
    sectorSize,
    checksum: checksumByName(options.checksum ?? 'crc32c'),
    data,
    metadata,
    incompat:
      (features.mixedGroups ? Incompat.MIXED_GROUPS : 0) |
      (features.skinnyMetadata ? Incompat.SKINNY_METADATA : 0) |
      (features.noHoles ? Incompat.NO_HOLES : 0) |
      (features.extendedRefs ? Incompat.EXTENDED_IREF : 0),
    compatRo:
      (features.freeSpaceTree ? CompatRo.FREE_SPACE_TREE | CompatRo.FREE_SPACE_TREE_VALID : 0) |
      (features.blockGroupTree ? CompatRo.BLOCK_GROUP_TREE : 0),
  };
}

function chooseFeatures(given: FormatFeatures): Required<FormatFeatures> {
  const features = { ...DEFAULT_FEATURES };
  const names = Object.keys(features) as (keyof FormatFeatures)[];
  requireKnownOptions(given, names);
  for (const name of names) features[name] = booleanOption(name, given[name] ?? features[name]);
  if (features.blockGroupTree && !(features.freeSpaceTree && features.noHoles)) {
    throw new BtrfsError('EINVAL', 'blockGroupTree needs freeSpaceTree and noHoles');
  }
  return features;
}

function blockSize(name: string, size: Size): number {
  const bytes = parseSize(size, name);
  if (!isValidBlockSize(bytes)) throw badOption(name, '4K, 8K, 16K, 32K or 64K', size);
  return bytes;
}
