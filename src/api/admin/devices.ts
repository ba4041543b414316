import type { Job } from '../../base/job.js';
import type { RangeSet } from '../../base/range-set.js';
import { formatUuid } from '../../base/uuid.js';
import type { BlockDevice } from '../../device/block-device.js';
import { type Chunk, type ChunkKind, chunkKind, type Profile, stripeSize } from '../../format/chunk.js';
import type { DeviceErrors } from '../../format/device-stats.js';
import type { Mount } from '../../mount/mount.js';
import type { DamagedFile } from '../../procedures/sweep/damaged-files.js';
import { loadDeviceErrors, resetDeviceErrors } from '../../transaction/device-errors.js';
import type { Member } from '../../volume/member.js';
import { parseSize, type Size } from '../../base/size.js';
import { rareJobs } from '../../jobs/on-demand.js';
import { call } from '../context.js';
import { booleanOption, deviceList, requireJob, requireKnownOptions, badOption } from '../arguments/options.js';
import { rateOption } from './scrub.js';

/** One device of a volume. @public */
export interface DeviceInfo {
  /** Its id in the volume, from 1 on. */
  id: number;
  /** Its own UUID. */
  uuid: string;
  /** The object that it was given as. Absent if it is missing. */
  device?: BlockDevice;
  /** The bytes that the volume may use. */
  size: number;
  /** Of those, the bytes that chunks take. */
  allocated: number;
  /** The volume was mounted without it. */
  missing: boolean;
  /** It lacks writes that the others have, and is not trusted until a scrub has mended it. */
  stale: boolean;
  /** It is never written, as the volume is a seed or was sprouted from one. */
  seed: boolean;
}

/** How the space of one device is used. @public */
export interface DeviceUsage {
  /** The device's id. */
  id: number;
  /** The bytes that the volume may use. */
  size: number;
  /** The bytes that no chunk takes. */
  unallocated: number;
  /** The bytes that each kind of chunk takes on this device. */
  chunks: { type: ChunkKind; profile: Profile; bytes: number }[];
}

/** The error counters of one device, over the volume's life or since they were reset. @public */
export interface DeviceStats extends DeviceErrors {
  /** The device's id. */
  id: number;
}

/** How to replace a device. @public */
export interface ReplaceOptions extends Job {
  /** Without it, a new device that holds a file system is left alone. */
  force?: boolean;
  /** The most bytes to copy in a second. */
  rate?: Size;
}

/** The devices of a volume. A change is durable when it resolves, and is never part of a transaction. @public */
export interface Devices {
  /** Every device, by id. */
  list(): Promise<DeviceInfo[]>;
  /** What takes the space of each device. */
  usage(): Promise<DeviceUsage[]>;
  /** The error counters of each device. With `reset`, they start again from 0 afterwards. */
  stats(options?: { reset?: boolean }): Promise<DeviceStats[]>;
  /** Adds a device, and gives its id. On a seed, this sprouts a new volume, and the mount becomes writable. */
  add(device: BlockDevice, options?: { force?: boolean }): Promise<number>;
  /**
   * Puts a device in the place of another, which may be missing, while the volume is in use. It gives the files that
   * had lost something beyond repair, usually none.
   */
  replace(id: number, device: BlockDevice, options?: ReplaceOptions): Promise<{ files: DamagedFile[] }>;
  /** Moves everything off a device, which may be missing or a seed, and takes it out of the volume. */
  remove(id: number, options?: Job): Promise<void>;
  /**
   * Changes how much of a device the volume uses: `'max'` is all of it, and `'min'` as little as the contents need,
   * with the room that Linux needs to change them. A device that can be resized, such as an image file, follows.
   */
  resize(id: number, size: Size | 'min' | 'max', options?: Job): Promise<void>;
  /** The read policies, with the active one in brackets, such as `'[pid] round-robin devid latency'`. */
  readPolicies(): string;
}

function usageOf({ item }: Member, all: readonly Chunk[]): DeviceUsage {
  const usage: DeviceUsage = { id: item.id, size: item.totalBytes, unallocated: item.totalBytes, chunks: [] };
  for (const chunk of all) {
    const bytes = stripeSize(chunk) * chunk.stripes.filter(({ deviceId }) => deviceId === item.id).length;
    if (bytes === 0) continue;
    const [type, profile] = [chunkKind(chunk.type), chunk.profile.name];
    const known = usage.chunks.find((kind) => kind.type === type && kind.profile === profile);
    if (known) known.bytes += bytes;
    else usage.chunks.push({ type, profile, bytes });
    usage.unallocated -= bytes;
  }
  return usage;
}

function oneDevice(device: BlockDevice): BlockDevice {
  if (Array.isArray(device)) throw badOption('the device', 'one device', 'a list');
  return deviceList(device)[0];
}

export function devicesOf(mount: Mount): Devices {
  const { transactions } = mount;
  const { volume } = mount.store;
  const members = (): Member[] => {
    transactions.requireMounted();
    return [...volume.members.values()].sort((first, second) => first.item.id - second.item.id);
  };
  return {
    list: async () =>
      members().map((member) => {
        const { id, size, unallocated } = usageOf(member, volume.chunks.all);
        const { device, seed } = member;
        const state = { missing: !device, stale: member.staleness > 0, seed };
        return { id, uuid: formatUuid(member.item.uuid), device, size, allocated: size - unallocated, ...state };
      }),
    usage: async () => members().map((member) => usageOf(member, volume.chunks.all)),
    async stats(options = {}) {
      requireKnownOptions(options, ['reset']);
      const reset = booleanOption('reset', options.reset ?? false);
      await transactions.read(({ forest }) => loadDeviceErrors(forest));
      const read = (): DeviceStats[] => members().map(({ item, errors }) => ({ id: item.id, ...errors }));
      if (!reset) return read();
      return transactions.write(async (writer) => {
        const stats = read();
        resetDeviceErrors(volume);
        await writer.commit();
        return stats;
      });
    },
    async add(given, options = {}) {
      const device = oneDevice(given);
      requireKnownOptions(options, ['force']);
      const force = booleanOption('force', options.force ?? false);
      return call('add device', undefined, () =>
        mount.claims.whileJoining(device, () => mount.addDevice(device, force)),
      );
    },
    async replace(id, given, options = {}) {
      const device = oneDevice(given);
      requireJob(options, ['force', 'rate']);
      const settings = {
        ...options,
        force: booleanOption('force', options.force ?? false),
        rate: rateOption(options.rate),
      };
      const name = 'a device replacement';
      const replace = async (): Promise<RangeSet> =>
        (await rareJobs()).replaceDevice(transactions, mount.scrubber, id, device, settings);
      const damaged = await call('replace device', undefined, () =>
        mount.deviceJobs.run(name, () =>
          mount.scrubber.jobs.run(name, () => mount.claims.whileJoining(device, replace)),
        ),
      );
      mount.noteDevicesChanged();
      return { files: await (await rareJobs()).findDamagedFiles(transactions, damaged) };
    },
    async remove(id, job = {}) {
      requireJob(job);
      const remove = async (): Promise<void> =>
        (await rareJobs()).removeDevice(transactions, mount.maintenance.relocator, id, job);
      await call('remove device', undefined, () => mount.deviceJobs.run('a device removal', remove));
      mount.noteDevicesChanged();
    },
    async resize(id, given, job = {}) {
      requireJob(job);
      const size = given === 'min' || given === 'max' ? given : parseSize(given);
      const resize = async (): Promise<void> =>
        (await rareJobs()).resizeDevice(transactions, mount.maintenance.relocator, id, size, job);
      await call('resize', undefined, () => mount.deviceJobs.run('a resize', resize));
    },
    readPolicies: () => volume.readPolicy.list(),
  };
}
