import type { Environment } from '../../base/environment.js';
import { alignDown, MiB } from '../../base/size.js';
import { randomUuid } from '../../base/uuid.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { FileChange, Writer } from '../../files/state.js';
import { deviceItemKey, encodeDeviceItem } from '../../format/device-item.js';
import { prepareDevice } from '../../procedures/new-device.js';
import type { Task } from '../../task/task.js';
import { Editor } from '../../tree/editor.js';
import type { Member } from '../../volume/member.js';
import { writeSuperblocks } from '../../volume/superblock-io.js';
import type { Volume } from '../../volume/volume.js';

export const SMALLEST_DEVICE = 8 * MiB;

/** Makes a device ready to join, under the next id. `fsid` is the metadata UUID that it is to carry. */
export function prepareAddition(
  volume: Volume,
  device: BlockDevice,
  fsid: Uint8Array,
  environment: Environment,
  force: boolean,
): Task<Member> {
  const { sectorSize } = volume.superblock;
  const item = {
    id: Math.max(...volume.members.keys()) + 1,
    totalBytes: alignDown(device.size, sectorSize),
    bytesUsed: 0,
    sectorSize,
    generation: 0,
    uuid: randomUuid(environment),
    fsid,
  };
  return prepareDevice(volume, device, item, SMALLEST_DEVICE, force);
}

/** Records a new member in the chunk tree and the superblock. */
export function* recordAddition({ running, forest }: FileChange, { item }: Member): Task<void> {
  const { totalBytes, deviceCount } = running.store.volume.superblock;
  running.changeSuperblock({ totalBytes: totalBytes + item.totalBytes, deviceCount: deviceCount + 1 });
  yield* new Editor(forest.chunk).put(deviceItemKey(item.id), encodeDeviceItem(item));
}

/** Adds a device, and commits. It reserves nothing, as this is the way out of a full volume. Gives the device's id. */
export function* addDevice(writer: Writer, device: BlockDevice, force: boolean): Task<number> {
  const { volume } = writer.running.store;
  const { environment } = writer.state.services;
  const adding = prepareAddition(volume, device, volume.superblock.metadataUuid, environment, force);
  const member = yield* writer.unlocked(adding);
  yield* writer.commit();
  // After a power cut, the commit that names the device may be on the others alone. This copy lets it be found.
  yield* writeSuperblocks(member, volume.superblock);
  yield* member.flush();
  member.generation = volume.superblock.generation;
  volume.members.set(member.item.id, member);
  try {
    yield* writer.upkeep((change) => recordAddition(change, member));
    yield* writer.commit();
  } catch (error) {
    volume.members.delete(member.item.id);
    throw error;
  }
  return member.item.id;
}
