import { bytesEqual } from '../base/bytes.js';
import { BtrfsError, corrupt } from '../base/errors.js';
import { formatSize } from '../base/size.js';
import { formatUuid } from '../base/uuid.js';
import type { BlockDevice } from '../device/block-device.js';
import { type Chunk, ChunkType, stripeSize } from '../format/chunk.js';
import type { DeviceItem } from '../format/device-item.js';
import { type Superblock, SuperFlag } from '../format/superblock.js';
import { allEnded } from '../task/concurrency.js';
import type { Task } from '../task/task.js';
import { STALE_GENERATIONS } from './durability.js';
import { Member } from './member.js';
import { beyondRedundancy, survives } from './redundancy.js';
import type { Repair } from './repairs.js';
import { findSuperblock, type FoundSuperblock } from './superblock-io.js';
import { Volume } from './volume.js';

/** The id of the target while Linux replaces a device. */
const REPLACEMENT_ID = 0;

export interface AssemblyOptions {
  /** Go on without devices that are missing, as long as the others have all the metadata. */
  readonly degraded?: boolean;
  readonly onRepair?: (repair: Repair) => void;
}

/** A volume that can read its system chunks, and so its chunk tree. */
export interface AssembledVolume {
  readonly volume: Volume;
  /** Why a first superblock could not be used, if a later copy was. */
  readonly fallbackReason?: string;
}

interface Candidate extends FoundSuperblock {
  readonly handle: BlockDevice;
}

/** Reads the superblocks of the given devices, in any order, and joins them into one volume. */
export function* assembleVolume(devices: readonly BlockDevice[], options: AssemblyOptions = {}): Task<AssembledVolume> {
  const candidates = yield* readCandidates(devices, options);
  const { superblock, fallbackReason } = candidates.reduce((best, next) => (outranks(next, best) ? next : best));
  const volume = new Volume(superblock);
  for (const candidate of candidates) admit(volume, candidate);
  for (const { deviceId: id, deviceUuid: uuid } of superblock.systemChunks.flatMap(({ stripes }) => stripes)) {
    const { sectorSize, metadataUuid: fsid } = superblock;
    matchMember(volume, { id, uuid, fsid, sectorSize, totalBytes: 0, bytesUsed: 0, generation: 0 });
  }
  volume.chunks.reset(superblock.systemChunks);
  // If the chunk tree can be read, it names every missing device.
  if (findLostChunk(volume)) requireEnoughDevices(volume, options);
  return { volume, fallbackReason };
}

/** Gives the volume what its chunk tree holds, once that has been checked against the devices. */
export function adoptChunkTree(
  volume: Volume,
  items: readonly DeviceItem[],
  chunks: readonly Chunk[],
  options: AssemblyOptions = {},
): void {
  const listed = items.map((item) => Object.assign(matchMember(volume, item), { item }));
  for (const member of [...volume.members.values()].filter((given) => !listed.includes(given))) {
    if (member.seed) throw ofAnotherVolume(volume, member.item);
    // It has left the volume, or a power cut came before it had joined.
    volume.members.delete(member.item.id);
  }
  for (const member of listed) {
    const { device, item } = member;
    if (device) requireWholeDevice(device, item);
    if (bytesEqual(item.fsid, volume.superblock.metadataUuid)) continue;
    if (device && (!member.seed || member.generation !== item.generation)) {
      throw corrupt(`${member.name} is no longer the seed that this volume was sprouted from`);
    }
    if (!device) noteSeed(volume, member);
  }
  for (const chunk of chunks) {
    for (const stripe of chunk.stripes) {
      if (stripe.offset + stripeSize(chunk) > volume.member(stripe.deviceId).item.totalBytes) {
        throw corrupt(`the chunk at ${chunk.start} reaches past the end of device ${stripe.deviceId}`);
      }
    }
  }
  volume.chunks.reset(chunks);
  requireEnoughDevices(volume, options);
}

/** Refuses writing to a volume that has lost a part of its data with its missing devices. */
export function requireEveryChunk(volume: Volume): void {
  const lost = findLostChunk(volume);
  if (!lost) return;
  const { reason } = beyondRedundancy('ENODEV', lost, describeMissing(volume));
  throw new BtrfsError('ENODEV', `${reason}: with degraded and readOnly, the other files can still be read`);
}

/** A warning for each device that is missing or stale. */
export function describeAbsences(volume: Volume): string[] {
  return [...volume.members.values()]
    .filter(({ current }) => !current)
    .map(
      ({ name, device }) =>
        `${name} ${device ? 'is stale, and is not trusted until a scrub has mended it' : 'is missing'}`,
    );
}

/** Whether a volume is a seed, and so cannot be changed. */
export function isSeed(superblock: Superblock): boolean {
  return (superblock.flags & SuperFlag.SEEDING) !== 0;
}

/** Notes that a device is a seed's, whose tree blocks keep that volume's UUID. */
function noteSeed(volume: Volume, member: Member): void {
  member.seed = true;
  if (!volume.seedUuids.some((uuid) => bytesEqual(uuid, member.item.fsid))) volume.seedUuids.push(member.item.fsid);
}

function* readCandidates(devices: readonly BlockDevice[], { degraded }: AssemblyOptions): Task<Candidate[]> {
  if (devices.length === 0) throw new BtrfsError('EINVAL', 'a volume needs at least one device');
  const results = yield* allEnded(devices.map(findSuperblock));
  const candidates = results.flatMap((result, index) =>
    result.failed ? [] : [{ ...result.value, handle: devices[index] }],
  );
  for (const [index, result] of results.entries()) {
    if (!result.failed) continue;
    const error = result.outcome;
    if (!(error instanceof BtrfsError) || candidates.length === 0 || error.code === 'ENOTSUP') throw error;
    if (degraded) continue;
    const reason = `the device at index ${index}: ${error.reason}; with degraded, the volume is mounted without it`;
    throw new BtrfsError(error.code, reason, { cause: error.cause });
  }
  return candidates;
}

/** A sprout before its seeds, then the newest commit, and of those a first copy with an fsync log. */
function outranks(next: Candidate, best: Candidate): boolean {
  const merits = ({ superblock, fallbackReason }: Candidate): number[] => [
    Number(!isSeed(superblock)),
    superblock.generation,
    Number(fallbackReason === undefined),
    Number(superblock.logRoot !== undefined),
  ];
  const bestMerits = merits(best);
  const differences = merits(next).map((merit, index) => merit - bestMerits[index]);
  return (differences.find((difference) => difference !== 0) ?? 0) > 0;
}

function admit(volume: Volume, { superblock, device: item, handle }: Candidate): void {
  const newest = volume.superblock;
  const own = bytesEqual(superblock.metadataUuid, newest.metadataUuid);
  const agrees = bytesEqual(item.fsid, superblock.metadataUuid);
  if (
    (!agrees || !(own || isSeed(superblock))) &&
    (superblock.flags | newest.flags) & SuperFlag.CHANGING_METADATA_UUID
  ) {
    throw new BtrfsError('EINVAL', 'btrfstune -u was cut off while it changed the UUID: run it again to finish');
  }
  if (!agrees) throw corrupt("the superblock's device belongs to another volume");
  if (own) requireSameFsid(superblock, newest);
  else if (!isSeed(superblock)) throw ofAnotherVolume(volume, { ...item, fsid: superblock.fsid });
  if (item.id === REPLACEMENT_ID) return;
  const member = new Member(handle, item, volume.queue);
  const rival = volume.members.get(item.id);
  if (rival && !bytesEqual(rival.item.fsid, item.fsid)) throw ofAnotherVolume(volume, own ? rival.item : item);
  if (rival) throw new BtrfsError('EINVAL', `${member.name} was given twice, or together with a copy of it`);
  requireWholeDevice(handle, item);
  volume.members.set(item.id, member);
  member.generation = superblock.generation;
  if (!own || isSeed(newest)) return noteSeed(volume, member);
  if (superblock.generation + STALE_GENERATIONS <= newest.generation) return member.markStale();
  if (superblock.generation < newest.generation) return;
  if (superblock.root.address !== newest.root.address) throw splitBrain(member);
  member.missedLog = superblock.logRoot?.address !== newest.logRoot?.address;
}

/**
 * Of two superblocks with one metadata UUID, refuses the older if it has another `fsid`, unless it only missed the
 * commit with which `btrfstune -m` ends. That tool is also how a copy of a volume gets a UUID of its own.
 */
function requireSameFsid(older: Superblock, newest: Superblock): void {
  if (bytesEqual(older.fsid, newest.fsid)) return;
  if (older.flags & SuperFlag.CHANGING_FSID && older.generation < newest.generation) return;
  throw new BtrfsError(
    'EINVAL',
    `the devices belong to different volumes: ${formatUuid(newest.fsid)} and ${formatUuid(older.fsid)}; ` +
      'one is a copy of the other, or a part of it, that btrfstune -m has given another UUID',
  );
}

/** The given device that `item` describes, or else a record of a missing one. */
function matchMember(volume: Volume, item: DeviceItem): Member {
  const given = volume.members.get(item.id);
  if (given && bytesEqual(given.item.uuid, item.uuid)) return given;
  if (given?.seed) throw ofAnotherVolume(volume, given.item);
  const missing = new Member(undefined, item, volume.queue);
  missing.generation = volume.superblock.generation + 1;
  volume.members.set(item.id, missing);
  return missing;
}

function findLostChunk(volume: Volume, chunks = volume.chunks.all): Chunk | undefined {
  return chunks.find((chunk) => !survives(chunk, (id) => !volume.member(id).device));
}

function describeMissing(volume: Volume): string {
  const names = [...volume.members.values()].filter(({ device }) => !device).map(({ name }) => name);
  return `${names.join(' and ')} ${names.length === 1 ? 'is' : 'are'} missing`;
}

function requireEnoughDevices(volume: Volume, { degraded }: AssemblyOptions): void {
  if ([...volume.members.values()].every(({ device }) => device)) return;
  const metadata = volume.chunks.all.filter(({ type }) => type !== ChunkType.DATA);
  const lost = findLostChunk(volume, metadata);
  if (lost) {
    const { reason } = beyondRedundancy('ENODEV', lost, describeMissing(volume));
    throw new BtrfsError('ENODEV', `${reason}, so not even degraded can mount the volume`);
  }
  if (!degraded)
    throw new BtrfsError('ENODEV', `${describeMissing(volume)}: give every device, or mount with degraded`);
}

function ofAnotherVolume({ superblock }: Volume, stranger: DeviceItem): BtrfsError {
  const volumes = `${formatUuid(superblock.fsid)} and ${formatUuid(stranger.fsid)}`;
  return new BtrfsError('EINVAL', `the devices belong to different volumes: ${volumes}`);
}

/** The error for devices that were each mounted for writing without the other. */
export function splitBrain(member: Member): BtrfsError {
  return corrupt(
    `${member.name} was written apart from the others, and holds another commit of the same generation: ` +
      'mount the side to keep with degraded, and replace the other',
  );
}

function requireWholeDevice(device: BlockDevice, item: DeviceItem): void {
  if (device.size >= item.totalBytes) return;
  throw new BtrfsError(
    'EINVAL',
    `the device is cut short: it has ${device.size} bytes, but the volume needs ${item.totalBytes} ` +
      `(${formatSize(item.totalBytes)})`,
  );
}
