import { NO_BYTES } from '../../base/bytes.js';
import { type Environment, timestampOf } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import { alignDown, formatSize, MiB } from '../../base/size.js';
import { randomUuid } from '../../base/uuid.js';
import type { Checksum } from '../../codec/checksum/checksum.js';
import type { BlockDevice } from '../../device/block-device.js';
import { dirItemKey } from '../../files/directory/entries.js';
import { subvolumeLocation } from '../../files/directory/subvolume-entries.js';
import { addInodeRef } from '../../files/inode/inode-refs.js';
import { insertTopDirectory } from '../../files/subvolume/create.js';
import { DEFAULT_NAME, indexUuid } from '../../files/subvolume/links.js';
import type { ProfileLayout } from '../../format/chunk.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { deviceItemKey, encodeDeviceItem } from '../../format/device-item.js';
import { DIR_ENTRY_HEADER_SIZE, EntryType, writeDirEntry } from '../../format/dir-item.js';
import { CompatRo, Incompat } from '../../format/features.js';
import { Mode, newInodeItem } from '../../format/inode-item.js';
import { Key } from '../../format/key.js';
import { BACKUP_TREES, type Superblock, SUPERBLOCK_SIZE } from '../../format/superblock.js';
import { requireBlank, wipeSignatures } from '../../procedures/new-device.js';
import { requireUsableDevice } from '../../procedures/usable-device.js';
import { Holds } from '../../space/holds.js';
import { flushDevice, writeDevice } from '../../task/device-requests.js';
import { currentFiber } from '../../task/scheduler.js';
import { TaskQueue } from '../../task/task-queue.js';
import { DONE, type Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import { RunningTransaction } from '../../transaction/running.js';
import { BlockStore } from '../../tree/block-store.js';
import { Editor } from '../../tree/editor.js';
import { whileFormatting } from '../../volume/claims.js';
import { Member } from '../../volume/member.js';
import { superblockOffsets } from '../../volume/superblock-io.js';
import { Volume } from '../../volume/volume.js';

/** The checked choices for a new volume. */
export interface VolumeLayout {
  readonly label: string;
  readonly uuid: Uint8Array;
  readonly nodeSize: number;
  readonly sectorSize: number;
  readonly checksum: Checksum;
  readonly data: ProfileLayout;
  readonly metadata: ProfileLayout;
  readonly incompat: number;
  readonly compatRo: number;
}

/** What holds a chunk of each type, with a global reserve in them. */
export function leastDeviceSize({ nodeSize }: VolumeLayout): number {
  return Math.max(8 * MiB, 1024 * nodeSize);
}

export function requireDeviceSize(size: number, layout: VolumeLayout): void {
  const least = leastDeviceSize(layout);
  if (size >= least) return;
  throw new BtrfsError('ENOSPC', `the device is too small: it has ${formatSize(size)}, and needs ${formatSize(least)}`);
}

/** Makes an empty volume. It is the engine's ordinary first transaction, on trees that start as one empty leaf each. */
export function makeVolume(
  devices: readonly BlockDevice[],
  layout: VolumeLayout,
  environment: Environment,
  force: boolean,
): Task<void> {
  return whileFormatting(devices, () => format(devices, layout, environment, force));
}

function* format(
  devices: readonly BlockDevice[],
  layout: VolumeLayout,
  environment: Environment,
  force: boolean,
): Task<void> {
  for (const device of devices) requireUsableDevice(device);
  const { sectorSize, uuid: fsid } = layout;
  const members = devices.map((device, index) => {
    const totalBytes = alignDown(device.size, sectorSize);
    return new Member(device, {
      id: index + 1,
      totalBytes,
      bytesUsed: 0,
      sectorSize,
      generation: 0,
      uuid: randomUuid(environment),
      fsid,
    });
  });
  for (const device of devices) requireDeviceSize(device.size, layout);
  for (const member of members) yield* requireBlank(member, force);

  const volume = new Volume(blankSuperblock(layout, members));
  for (const member of members) volume.members.set(member.item.id, member);
  const store = new BlockStore(volume, 0);
  store.chunkTreeUuid = randomUuid(environment);
  const caching = new TaskQueue(currentFiber().scheduler, { name: 'block-group-caching' });
  const running = new RunningTransaction(store, new Holds(), caching);
  const { space, forest } = running;
  for (const pool of space.groups.pools.reverse()) {
    pool.profile = pool === space.groups.data ? layout.data : layout.metadata;
    if (!space.allocator.grow(pool)) throw new BtrfsError('ENOSPC', 'the devices are too small for the first chunks');
  }
  for (const [index, member] of members.entries()) yield* wipeSignatures(member, devices[index].size);
  yield* createTrees(forest, layout);
  space.trees = yield* forest.spaceTrees();
  for (const { item } of members) yield* new Editor(forest.chunk).put(deviceItemKey(item.id), encodeDeviceItem(item));
  yield* createDirectories(forest, space.generation, environment);
  yield* running.write(yield* running.prepare(() => DONE));
}

/** Leaves a device without a volume, durably. */
export function* eraseVolume(device: BlockDevice): Task<void> {
  for (const offset of superblockOffsets(device.size))
    yield* writeDevice(device, new Uint8Array(SUPERBLOCK_SIZE), offset);
  yield* flushDevice(device);
}

/** The superblock of a volume that has no trees yet. */
export function blankSuperblock(layout: VolumeLayout, members: readonly Member[]): Superblock {
  const nowhere = { address: 0, generation: 0, level: 0 };
  const backup = { roots: BACKUP_TREES.map(() => nowhere), totalBytes: 0, bytesUsed: 0, deviceCount: 0 };
  return {
    fsid: layout.uuid,
    metadataUuid: layout.uuid,
    label: layout.label,
    flags: 0,
    generation: 0,
    root: nowhere,
    chunkRoot: nowhere,
    logRoot: undefined,
    totalBytes: members.reduce((total, { item }) => total + item.totalBytes, 0),
    bytesUsed: 0,
    deviceCount: members.length,
    sectorSize: layout.sectorSize,
    nodeSize: layout.nodeSize,
    checksum: layout.checksum,
    compat: 0n,
    compatRo: BigInt(layout.compatRo),
    incompat: layout.incompat | Incompat.MIXED_BACKREF | (layout.nodeSize > 4096 ? Incompat.BIG_METADATA : 0),
    cacheGeneration: layout.compatRo & CompatRo.FREE_SPACE_TREE ? 0 : -1,
    uuidTreeGeneration: 0,
    systemChunks: [],
    backups: [backup, backup, backup, backup],
  };
}

function* createTrees(forest: Forest, { compatRo }: VolumeLayout): Task<void> {
  const ids = [...BACKUP_TREES, ObjectId.UUID_TREE, ObjectId.DATA_RELOC_TREE];
  if (compatRo & CompatRo.FREE_SPACE_TREE) ids.push(ObjectId.FREE_SPACE_TREE);
  if (compatRo & CompatRo.BLOCK_GROUP_TREE) ids.push(ObjectId.BLOCK_GROUP_TREE);
  for (const id of ids) yield* forest.create(id);
}

function* createDirectories(forest: Forest, generation: number, environment: Environment): Task<void> {
  const uuid = randomUuid(environment);
  const { FS_TREE, ROOT_TREE_DIR, FIRST_FREE } = ObjectId;
  const now = timestampOf(environment.now());
  const directory = newInodeItem(Mode.DIRECTORY | 0o755, generation, now);
  const top = yield* forest.tree(FS_TREE);
  yield* insertTopDirectory(top, FIRST_FREE, directory);
  yield* insertTopDirectory(yield* forest.tree(ObjectId.DATA_RELOC_TREE), FIRST_FREE, directory);
  Object.assign(top.item, { uuid, ctime: now, otime: now });
  yield* indexUuid(forest, uuid, ItemType.UUID_SUBVOL, FS_TREE, true);

  // The root tree has one directory, whose one entry names the default subvolume.
  const name = DEFAULT_NAME;
  yield* insertTopDirectory(forest.root, ROOT_TREE_DIR, directory);
  yield* addInodeRef(forest.root, Key.of(FS_TREE, ItemType.INODE_REF, ROOT_TREE_DIR), {
    parent: ROOT_TREE_DIR,
    index: 0,
    name,
  });
  const editor = new Editor(forest.root);
  yield* editor.insert(dirItemKey(ROOT_TREE_DIR, name), DIR_ENTRY_HEADER_SIZE + name.length);
  const entry = {
    location: subvolumeLocation(FS_TREE),
    transid: generation,
    type: EntryType.DIRECTORY,
    name,
    value: NO_BYTES,
  };
  writeDirEntry(editor.dirtyLeaf.bytes, editor.leaf.view, editor.dataAt, entry);
}
