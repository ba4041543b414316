import type { BlockDevice } from '../device/block-device.js';
import { type Chunk, decodeChunk } from '../format/chunk.js';
import { ItemType } from '../format/constants.js';
import { decodeDeviceItem, type DeviceItem } from '../format/device-item.js';
import { FIRST_KEY, LAST_KEY } from '../format/key.js';
import { BlockStore } from '../tree/block-store.js';
import { scan } from '../tree/cursor.js';
import { adoptChunkTree, assembleVolume } from '../volume/assemble.js';
import { Forest } from './forest.js';

/** A volume whose every address can be read. */
export interface OpenVolume {
  readonly store: BlockStore;
  /** Why a first superblock could not be used, if a later copy was. */
  readonly fallbackReason?: string;
}

/** Reads the superblocks and the chunk tree. It writes nothing, and holds nothing that needs releasing. */
export async function openVolume(devices: readonly BlockDevice[], cacheSize: number): Promise<OpenVolume> {
  const { volume, fallbackReason } = await assembleVolume(devices);
  const store = new BlockStore(volume, cacheSize);
  const items: DeviceItem[] = [];
  const chunks: Chunk[] = [];
  await scan(new Forest(store, volume.superblock).chunk, FIRST_KEY, LAST_KEY, (leaf, slot) => {
    if (leaf.type(slot) === ItemType.DEV_ITEM) items.push(decodeDeviceItem(leaf.data(slot)));
    if (leaf.type(slot) !== ItemType.CHUNK_ITEM) return;
    chunks.push(decodeChunk(leaf.offset(slot), leaf.data(slot), volume.superblock.sectorSize));
  });
  adoptChunkTree(volume, items, chunks);
  return { store, fallbackReason };
}
