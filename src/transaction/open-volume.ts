import { type BtrfsError, isDamage } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { type Chunk, decodeChunk } from '../format/chunk.js';
import { ItemType } from '../format/constants.js';
import { decodeDeviceItem, type DeviceItem } from '../format/device-item.js';
import { FIRST_KEY, LAST_KEY } from '../format/key.js';
import type { Superblock } from '../format/superblock.js';
import { untilEnded } from '../task/concurrency.js';
import type { Task } from '../task/task.js';
import { BlockStore } from '../tree/block-store.js';
import { scan } from '../tree/cursor.js';
import { adoptChunkTree, assembleVolume, type AssemblyOptions } from '../volume/assemble.js';
import { probeLastCommit } from '../volume/laggards.js';
import { olderSuperblocks } from './backups.js';
import { loadDeviceErrors } from './device-errors.js';
import { Forest } from './forest.js';

/** A volume whose every address can be read. */
export interface OpenVolume {
  readonly store: BlockStore;
  /** Why a first superblock could not be used, if a later copy was. */
  readonly fallbackReason?: string;
  /** Why the newest chunk tree could not be used, if an older one was. */
  readonly chunkTreeDamage?: string;
}

/** Reads the superblocks and the chunk tree. It writes nothing, and holds nothing that needs releasing. */
export function* openVolume(
  devices: readonly BlockDevice[],
  cacheSize: number,
  options: AssemblyOptions & { readonly readahead?: boolean; readonly rescue?: boolean } = {},
): Task<OpenVolume> {
  const { volume, fallbackReason } = yield* assembleVolume(devices, options);
  volume.repairs.listener = options.onRepair;
  const store = new BlockStore(volume, cacheSize);
  store.fetcher.enabled = options.readahead ?? true;
  const older = options.rescue ? olderSuperblocks(volume.superblock, 'chunkRoot') : [];
  const { items, chunks, damage } = yield* readChunkTree(store, [volume.superblock, ...older]);
  adoptChunkTree(volume, items, chunks, options);
  if (volume.members.size > 1) {
    yield* probeLastCommit(volume);
    // The counters only guide the choice of a mirror here, so reading needs no sound device tree.
    yield* untilEnded(loadDeviceErrors(new Forest(store, volume.superblock)));
  }
  return { store, fallbackReason, chunkTreeDamage: damage?.reason };
}

/** The contents of the first chunk tree that can be read, with the damage of the newest if that is another. */
function* readChunkTree(
  store: BlockStore,
  superblocks: readonly Superblock[],
): Task<{ items: DeviceItem[]; chunks: Chunk[]; damage?: BtrfsError }> {
  let damage: BtrfsError | undefined;
  let failure: unknown;
  for (const superblock of superblocks) {
    const items: DeviceItem[] = [];
    const chunks: Chunk[] = [];
    try {
      yield* scan(new Forest(store, superblock).chunk, FIRST_KEY, LAST_KEY, (leaf, slot) => {
        if (leaf.type(slot) === ItemType.DEV_ITEM) items.push(decodeDeviceItem(leaf.data(slot)));
        if (leaf.type(slot) !== ItemType.CHUNK_ITEM) return;
        chunks.push(decodeChunk(leaf.offset(slot), leaf.data(slot), superblock.sectorSize));
      });
      return { items, chunks, damage };
    } catch (error) {
      failure = isDamage(error) ? (damage ??= error) : error;
      if (failure !== damage) break;
    }
  }
  yield* store.fetcher.stop();
  throw failure;
}
