import type { Environment } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { MiB, parseSize, type Size } from '../../base/size.js';
import { parseCompression } from '../../codec/compression.js';
import type { BlockDevice } from '../../device/block-device.js';
import { type ProfileLayout, PROFILES } from '../../format/chunk.js';
import type { MountSettings } from '../../mount/settings.js';
import { hostEnvironment } from '../../platform/host-environment.js';
import { isSynchronous } from '../../task/device-requests.js';
import { parsePoolSize } from '../../task/pool/worker-pool.js';
import type { Scheduler } from '../../task/scheduler.js';
import type { PartitionChoice } from '../../volume/disk-contents.js';
import { DEFAULT_QUEUE_DEPTH } from '../../volume/member.js';
import { ReadPolicy } from '../../volume/read-policy.js';
import type { Repair } from '../../volume/repairs.js';

/**
 * How to mount a volume. `remount` changes all but `subvolume`, the partition, `rescue`, `synchronous` and `environment`.
 * @public
 */
export interface MountOptions {
  /** Write nothing. Left out, the mount is writable unless a device is read-only or its first superblock is bad. */
  readOnly?: boolean;
  /** Read what can be read of a damaged volume, from backup roots and without lost checksums. It implies `readOnly`. */
  rescue?: boolean;
  /** Serve the `Sync` calls too. Each device needs `readSync`, `writeSync` and `flushSync`, which block the thread. */
  synchronous?: boolean;
  /** Go on without devices that are missing, if the others can make up for them. */
  degraded?: boolean;
  /** Which mirror is read: `'pid'` (the default: the same one throughout), `'round-robin'`, `'devid:N'` or `'latency'`. */
  readPolicy?: string;
  /** The most reads and writes in flight on each device. 64 by default. */
  queueDepth?: number;
  /** Read tree blocks and file data before they are needed. On by default. */
  readahead?: boolean;
  /** Called for each bad place on a device whose right bytes were found elsewhere. */
  onRepair?: (repair: Repair) => void;
  /** Called for a failure that no call is waiting for, such as a timed commit's. Left out, that is a process warning. */
  onError?(error: BtrfsError): void;
  /** The subvolume that `/` shows, by its id or by its path from the top level. Left out, the default subvolume. */
  subvolume?: string | number;
  /** On a whole disk, the partition to use, as Linux numbers them. Left out, the only one that is btrfs. */
  partition?: number;
  /** On a whole disk with an MBR, the bytes in a sector: 512, 1024, 2048 or 4096. Needed only where that is unclear. */
  diskSectorSize?: number;
  /** Compress new data where that looks worthwhile: `'zstd'`, `'zstd:3'`, `'zlib:9'`, `'lzo'` or `'no'`. */
  compress?: string;
  /** Like `compress`, but every extent is tried. */
  compressForce?: string;
  /** Tell the devices of freed space, in the background. Off by default. */
  discard?: boolean;
  /** Mend in the background what small writes have cut up. Off by default. */
  autodefrag?: boolean;
  /** Count the reads and writes of each file, for `hotData`. Off by default. */
  hotTrack?: boolean;
  /** Relocate a block group once its use falls below this percentage. 0, the default, is never. */
  reclaimThreshold?: number;
  /** Leave an unfinished balance paused. By default it goes on in the background. */
  skipBalance?: boolean;
  /** Worker threads: a number, 0 for none, or `'auto'` (the default: one for each core, at most 8). */
  threadPool?: number | 'auto';
  /** Memory for tree blocks. 64 MiB by default. */
  cacheSize?: Size;
  /** Memory for file data that waits to be written. 64 MiB by default. Compression uses about a quarter. */
  dirtySize?: Size;
  /** Seconds from a change to its commit: 30 by default, and 0 for no timer. */
  commitInterval?: number;
  /** Milliseconds that a writer waits for an open transaction that writes nothing, before EBUSY. 5,000 by default. */
  busyTimeout?: number;
  /** The owner of new files. 0 by default. */
  uid?: number;
  /** The group of new files. 0 by default. */
  gid?: number;
  /** The permissions that new files never get. 0o022 by default. */
  umask?: number;
  /** The clock and the random numbers. The host's by default. */
  environment?: Environment;
}

export const DEFAULT_SETTINGS: MountSettings = {
  readOnly: undefined,
  rescue: false,
  synchronous: false,
  degraded: false,
  readPolicy: 'pid',
  queueDepth: DEFAULT_QUEUE_DEPTH,
  readahead: true,
  onRepair: undefined,
  onError: undefined,
  subvolume: undefined,
  partition: undefined,
  diskSectorSize: undefined,
  compression: undefined,
  forceCompression: false,
  discard: false,
  autodefrag: false,
  hotTrack: false,
  reclaimThreshold: 0,
  skipBalance: false,
  threadPool: 'auto',
  cacheSize: 64 * MiB,
  dirtySize: 64 * MiB,
  commitInterval: 30,
  busyTimeout: 5000,
  uid: 0,
  gid: 0,
  umask: 0o022,
  environment: hostEnvironment,
};

const LONGEST_TIMER = 2 ** 31 - 1;
export const LARGEST_ID = 2 ** 32 - 2;

/** The error for an option with a value that it cannot have. */
export function badOption(name: string, expected: string, value: unknown): BtrfsError {
  return new BtrfsError(
    'EINVAL',
    `${name} must be ${expected}, not ${typeof value === 'string' ? `'${value}'` : String(value)}`,
  );
}

export function booleanOption(name: string, value: unknown): boolean {
  if (typeof value !== 'boolean') throw badOption(name, 'true or false', value);
  return value;
}

export function numberOption(name: string, value: unknown, most: number, whole = true): number {
  if (typeof value === 'number' && value >= 0 && value <= most && (!whole || Number.isInteger(value))) return value;
  throw badOption(name, `a ${whole ? 'whole ' : ''}number from 0 ${most === Infinity ? 'on' : `to ${most}`}`, value);
}

/** Reads the name of a profile, in any letter case. */
export function profileOption(name: string, value: unknown): ProfileLayout {
  const profile = PROFILES.find((known) => known.name === String(value).trim().toLowerCase());
  if (!profile) throw badOption(name, `one of ${PROFILES.map((known) => known.name).join(', ')}`, value);
  return profile;
}

/** Refuses an option that is not one of `known`, and names the one that was most likely meant. */
export function requireKnownOptions(options: unknown, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null) throw badOption('the options', 'an object', options);
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown === undefined) return;
  const simplified = (name: string): string => name.toLowerCase().replace(/[-_ ]/g, '');
  const meant = known.find((name) => simplified(name) === simplified(unknown));
  const hint = meant ? `did you mean '${meant}'?` : `the options are ${known.join(', ')}`;
  throw new BtrfsError('EINVAL', `there is no option '${unknown}': ${hint}`);
}

/** Those of `options` that have the given names. */
export function pick<T extends object>(options: T, names: readonly (keyof T)[]): T {
  return Object.fromEntries(names.map((name) => [name, options[name]])) as T;
}

/** Checks the options of a long job, which may have the `others` beside `signal` and `onProgress`. */
export function requireJob(job: Job, others: readonly string[] = []): void {
  requireKnownOptions(job, [...others, 'signal', 'onProgress']);
  const { signal, onProgress } = job;
  if (signal !== undefined && typeof signal?.addEventListener !== 'function')
    throw badOption('signal', 'an AbortSignal', signal);
  if (onProgress !== undefined && typeof onProgress !== 'function')
    throw badOption('onProgress', 'a function', onProgress);
}

type Parsers = { [Name in keyof MountOptions]-?: (value: NonNullable<MountOptions[Name]>) => Partial<MountSettings> };

/** Applied in this order, so `compressForce` wins over `compress`. */
const PARSERS: Parsers = {
  readOnly: (value) => ({ readOnly: booleanOption('readOnly', value) }),
  rescue: (value) => ({ rescue: booleanOption('rescue', value) }),
  synchronous: (value) => ({ synchronous: booleanOption('synchronous', value) }),
  degraded: (value) => ({ degraded: booleanOption('degraded', value) }),
  readPolicy: (value) => ({ readPolicy: new ReadPolicy(value).name }),
  readahead: (value) => ({ readahead: booleanOption('readahead', value) }),
  queueDepth: (value) => {
    if (!Number.isSafeInteger(value) || value < 1) throw badOption('queueDepth', 'a whole number from 1 on', value);
    return { queueDepth: value };
  },
  onRepair: (value) => {
    if (typeof value !== 'function') throw badOption('onRepair', 'a function', value);
    return { onRepair: value };
  },
  onError: (value) => {
    if (typeof value !== 'function') throw badOption('onError', 'a function', value);
    return { onError: value };
  },
  subvolume: (value) => ({
    subvolume: typeof value === 'string' ? value : numberOption('subvolume', value, Number.MAX_SAFE_INTEGER),
  }),
  partition: (value) => ({ partition: partitionOption(value) }),
  diskSectorSize: (value) => ({ diskSectorSize: diskSectorSizeOption(value) }),
  compress: (value) => ({ compression: parseCompression(value), forceCompression: false }),
  compressForce: (value) => {
    const compression = parseCompression(value);
    return { compression, forceCompression: compression !== undefined };
  },
  discard: (value) => ({ discard: booleanOption('discard', value) }),
  autodefrag: (value) => ({ autodefrag: booleanOption('autodefrag', value) }),
  hotTrack: (value) => ({ hotTrack: booleanOption('hotTrack', value) }),
  reclaimThreshold: (value) => ({ reclaimThreshold: numberOption('reclaimThreshold', value, 100) }),
  skipBalance: (value) => ({ skipBalance: booleanOption('skipBalance', value) }),
  threadPool: (value) => ({ threadPool: parsePoolSize(value) }),
  cacheSize: (value) => ({ cacheSize: parseSize(value, 'cacheSize') }),
  dirtySize: (value) => ({ dirtySize: parseSize(value, 'dirtySize') }),
  commitInterval: (value) => ({
    commitInterval: numberOption('commitInterval', value, Math.floor(LONGEST_TIMER / 1000), false),
  }),
  busyTimeout: (value) => ({
    busyTimeout: value === Infinity ? value : numberOption('busyTimeout', value, LONGEST_TIMER, false),
  }),
  uid: (value) => ({ uid: numberOption('uid', value, LARGEST_ID) }),
  gid: (value) => ({ gid: numberOption('gid', value, LARGEST_ID) }),
  umask: (value) => ({ umask: numberOption('umask', value, 0o777) }),
  environment: (value) => ({ environment: environmentOption(value) }),
};

export const MOUNT_OPTION_NAMES = Object.keys(PARSERS) as (keyof MountOptions)[];

/** Checks the options that choose a part of a whole disk. */
export function partitionChoice({ partition, diskSectorSize }: PartitionChoice): PartitionChoice {
  return { partition: partitionOption(partition), diskSectorSize: diskSectorSizeOption(diskSectorSize) };
}

function diskSectorSizeOption(value: number | undefined): number | undefined {
  if (value === undefined || [512, 1024, 2048, 4096].includes(value)) return value;
  throw badOption('diskSectorSize', '512, 1024, 2048 or 4096', value);
}

function partitionOption(value: number | undefined): number | undefined {
  if (value === undefined || (Number.isInteger(value) && value >= 1)) return value;
  throw badOption('partition', 'a whole number from 1 on', value);
}

export function environmentOption(value: Environment): Environment {
  if (typeof value?.now === 'function' && typeof value.fillRandom === 'function') return value;
  throw badOption('environment', 'an object with now() and fillRandom()', value);
}

/** Checks the options, and lays those that are given over `settings`. */
export function applyMountOptions(settings: MountSettings, options: MountOptions): MountSettings {
  requireKnownOptions(options, MOUNT_OPTION_NAMES);
  for (const name of MOUNT_OPTION_NAMES) {
    const parse = PARSERS[name] as (value: unknown) => Partial<MountSettings>;
    if (options[name] !== undefined) settings = { ...settings, ...parse(options[name]) };
  }
  if (settings.rescue && settings.readOnly === false) {
    throw new BtrfsError('EROFS', 'a rescue mount is read-only: copy the files to another volume');
  }
  return settings;
}

/** The same for a volume that is mounted, which cannot change all of them. */
export function applyRemountOptions(before: MountSettings, options: MountOptions): MountSettings {
  const settings = applyMountOptions(before, options);
  if (settings.subvolume !== before.subvolume || settings.environment !== before.environment) {
    throw new BtrfsError('EINVAL', 'subvolume and environment cannot change while mounted: unmount, and mount again');
  }
  for (const name of ['partition', 'diskSectorSize'] as const) {
    if (settings[name] !== before[name]) throw new BtrfsError('EINVAL', `${name} cannot change while mounted`);
  }
  for (const name of ['rescue', 'synchronous'] as const) {
    if (settings[name] === before[name]) continue;
    throw new BtrfsError('EINVAL', `${name} cannot change while mounted: unmount, and mount again`);
  }
  return settings;
}

/** Refuses a device whose requests `scheduler` cannot make. */
export function requireDrivable(scheduler: Scheduler, devices: readonly BlockDevice[]): void {
  if (!scheduler.synchronous || devices.every(isSynchronous)) return;
  const wayOut = 'use a device in memory or a file, or mount without `synchronous` and lend it to a worker with serve';
  throw new BtrfsError('ENOTSUP', `a device lacks readSync, writeSync or flushSync: ${wayOut}`);
}

/** Checks that one or several devices were given. */
export function deviceList(devices: BlockDevice | readonly BlockDevice[]): BlockDevice[] {
  const list = [devices].flat();
  if (list.length === 0) throw new BtrfsError('EINVAL', 'no device was given');
  for (const device of list) {
    const methods = ['read', 'write', 'flush'] as const;
    if (Number.isSafeInteger(device?.size) && methods.every((name) => typeof device[name] === 'function')) continue;
    const hint = typeof device === 'string' ? ": for a path, use openImage or createImage from 'btrfs-ts/node'" : '';
    throw new BtrfsError('EINVAL', `a device needs a size in bytes, read, write and flush${hint}`);
  }
  return list;
}
