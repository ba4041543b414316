// What the extent tree (or block-group tree) and the free-space tree record of a block group.

import { set64, viewOf } from '../base/bytes.js';
import { type Chunk, chunkFlags } from './chunk.js';
import { ItemType, ObjectId } from './constants.js';
import { Key } from './key.js';

export const BLOCK_GROUP_ITEM_SIZE = 24;
export const BlockGroupField = { USED: 0, CHUNK_OBJECT_ID: 8, FLAGS: 16 } as const;
export const FREE_SPACE_INFO_SIZE = 8;
/** A bitmap item has this many bytes, with a bit for each sector; 1 is free. A block group's last may be shorter. */
export const BITMAP_BYTES = 256;

const USING_BITMAPS = 1;

export function blockGroupKey(chunk: Chunk): Key {
  return Key.of(chunk.start, ItemType.BLOCK_GROUP_ITEM, chunk.end - chunk.start);
}

export function encodeBlockGroupItem(chunk: Chunk, used: number): Uint8Array {
  const bytes = new Uint8Array(BLOCK_GROUP_ITEM_SIZE);
  const view = viewOf(bytes);
  set64(view, BlockGroupField.USED, used);
  set64(view, BlockGroupField.CHUNK_OBJECT_ID, ObjectId.FIRST_FREE);
  set64(view, BlockGroupField.FLAGS, chunkFlags(chunk));
  return bytes;
}

/** How the free-space tree lists one block group. */
export interface FreeSpaceInfo {
  /** The number of free runs. */
  runs: number;
  bitmaps: boolean;
}

export function freeSpaceInfoKey(chunk: Chunk): Key {
  return Key.of(chunk.start, ItemType.FREE_SPACE_INFO, chunk.end - chunk.start);
}

export function readFreeSpaceInfo(view: DataView, at: number): FreeSpaceInfo {
  return { runs: view.getUint32(at, true), bitmaps: (view.getUint32(at + 4, true) & USING_BITMAPS) !== 0 };
}

export function encodeFreeSpaceInfo(info: FreeSpaceInfo): Uint8Array {
  const bytes = new Uint8Array(FREE_SPACE_INFO_SIZE);
  viewOf(bytes).setUint32(0, info.runs, true);
  bytes[4] = info.bitmaps ? USING_BITMAPS : 0;
  return bytes;
}
