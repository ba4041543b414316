import type { Job } from '../../base/job.js';
import { parseSize, type Size } from '../../base/size.js';
import { formatUuid } from '../../base/uuid.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { FileState, Writer } from '../../files/state.js';
import { type Chunk, type ChunkKind, chunkKind, type Profile, stripeSize } from '../../format/chunk.js';
import type { DeviceErrors } from '../../format/device-stats.js';
import type { DeviceManager } from '../../mount/device-manager.js';
import type { DamagedFile } from '../../procedures/sweep/damaged-files.js';
import { currentFiber } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import { loadDeviceErrors, resetDeviceErrors } from '../../transaction/device-errors.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Member } from '../../volume/member.js';
import {
  badOption,
  booleanOption,
  deviceList,
  requireDrivable,
  requireJob,
  requireKnownOptions,
} from '../arguments/options.js';
import { call } from '../context.js';
import { promiseCalls } from '../drivers.js';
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
  requireDrivable(currentFiber().scheduler, deviceList(device));
  return device;
}

function membersOf(transactions: Transactions<FileState>): Member[] {
  transactions.requireMounted();
  return [...transactions.store.volume.members.values()].sort((first, second) => first.item.id - second.item.id);
}

function describeMembers(transactions: Transactions<FileState>): DeviceInfo[] {
  return membersOf(transactions).map((member) => {
    const { id, size, unallocated } = usageOf(member, transactions.store.volume.chunks.all);
    const { device, seed } = member;
    const state = { missing: !device, stale: member.staleness > 0, seed };
    return { id, uuid: formatUuid(member.item.uuid), device, size, allocated: size - unallocated, ...state };
  });
}

function errorsOf(transactions: Transactions<FileState>): DeviceStats[] {
  return membersOf(transactions).map(({ item, errors }) => ({ id: item.id, ...errors }));
}

function* takeErrors(transactions: Transactions<FileState>, writer: Writer): Task<DeviceStats[]> {
  const counted = errorsOf(transactions);
  resetDeviceErrors(transactions.store.volume);
  yield* writer.commit();
  return counted;
}

function* stats(transactions: Transactions<FileState>, options: { reset?: boolean } = {}): Task<DeviceStats[]> {
  requireKnownOptions(options, ['reset']);
  const reset = booleanOption('reset', options.reset ?? false);
  yield* transactions.read(({ forest }) => loadDeviceErrors(forest));
  return reset ? yield* transactions.write((writer) => takeErrors(transactions, writer)) : errorsOf(transactions);
}

function* add(devices: DeviceManager, given: BlockDevice, options: { force?: boolean } = {}): Task<number> {
  const device = oneDevice(given);
  requireKnownOptions(options, ['force']);
  const force = booleanOption('force', options.force ?? false);
  return yield* call('add device', undefined, () => devices.add(device, force));
}

function* replace(
  devices: DeviceManager,
  id: number,
  given: BlockDevice,
  options: ReplaceOptions = {},
): Task<{ files: DamagedFile[] }> {
  const device = oneDevice(given);
  requireJob(options, ['force', 'rate']);
  const settings = {
    ...options,
    force: booleanOption('force', options.force ?? false),
    rate: rateOption(options.rate),
  };
  return { files: yield* call('replace device', undefined, () => devices.replace(id, device, settings)) };
}

function* remove(devices: DeviceManager, id: number, job: Job = {}): Task<void> {
  requireJob(job);
  yield* call('remove device', undefined, () => devices.remove(id, job));
}

function* resize(devices: DeviceManager, id: number, given: Size | 'min' | 'max', job: Job = {}): Task<void> {
  requireJob(job);
  const size = given === 'min' || given === 'max' ? given : parseSize(given);
  yield* call('resize', undefined, () => devices.resize(id, size, job));
}

/** The calls on a mount's devices, with promises. */
export function devicesOf(transactions: Transactions<FileState>, devices: DeviceManager): Devices {
  const { volume } = transactions.store;
  return {
    list: async () => describeMembers(transactions),
    usage: async () => membersOf(transactions).map((member) => usageOf(member, volume.chunks.all)),
    ...promiseCalls(transactions.scheduler, transactions, { stats }),
    ...promiseCalls(transactions.scheduler, devices, { add, replace, remove, resize }),
    readPolicies: () => volume.readPolicy.list(),
  };
}
