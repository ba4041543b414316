import { BtrfsError } from '../../base/errors.js';
import { randomUuid } from '../../base/uuid.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { FileChange, FileState } from '../../files/state.js';
import { PROFILES } from '../../format/chunk.js';
import { deviceItemKey, encodeDeviceItem } from '../../format/device-item.js';
import { Incompat } from '../../format/features.js';
import { FIRST_KEY } from '../../format/key.js';
import { SuperFlag } from '../../format/superblock.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Editor } from '../../tree/editor.js';
import type { Member } from '../../volume/member.js';
import { prepareAddition, recordAddition } from './add.js';

/**
 * Makes a new, writable volume of a seed and `device`, and gives that device's id. It has a UUID of its own, and
 * reads from the seed whatever it has not changed. The caller keeps writers out.
 */
export function* sprout(transactions: Transactions<FileState>, device: BlockDevice, force: boolean): Task<number> {
  const { volume } = transactions.store;
  const { environment } = transactions;
  const seed = volume.superblock;
  const fsid = randomUuid(environment);
  const member = yield* prepareAddition(volume, device, fsid, environment, force);
  const [flags, incompat] = [seed.flags & ~SuperFlag.SEEDING, seed.incompat & ~Incompat.METADATA_UUID];
  volume.superblock = { ...seed, fsid, metadataUuid: fsid, flags, incompat };
  member.generation = seed.generation;
  volume.members.set(member.item.id, member);
  try {
    yield* transactions.makeWritable();
    yield* transactions.writeHoldingGate((writer) => writer.upkeep((change) => initializeSprout(change, member)));
  } catch (error) {
    volume.members.delete(member.item.id);
    volume.superblock = seed;
    throw error;
  }
  return member.item.id;
}

function* initializeSprout(change: FileChange, added: Member): Task<void> {
  const { space, forest, running } = change;
  const seedsSystem = [...space.groups.system.groups];
  for (const pool of space.groups.pools.reverse()) {
    // One device cannot hold a profile that needs several. Its nearest keeps two copies if that had redundancy.
    if (pool.profile.minDevices > 1) pool.profile = PROFILES[pool === space.groups.data ? 0 : 1];
    if (!space.allocator.grow(pool)) throw new BtrfsError('ENOSPC', 'the device is too small for the first chunks');
  }
  yield* recordAddition(change, added);
  const editor = new Editor(forest.chunk);
  for (const member of running.store.volume.members.values()) {
    if (!member.seed || member.item.generation !== 0) continue;
    member.item = { ...member.item, generation: member.generation };
    yield* editor.put(deviceItemKey(member.item.id), encodeDeviceItem(member.item));
  }
  // Linux looks for the seeds only once it has read the chunk tree, so none of that may stay on them.
  for (let more = yield* editor.seekAtLeast(FIRST_KEY); more; more = yield* editor.nextLeaf()) yield* editor.modify();
  yield* running.runDelayedRefs();
  for (const group of seedsSystem) yield* space.chunks.remove(space.trees, group);
  yield* change.commit();
}
