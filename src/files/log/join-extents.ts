// Appends that lie side by side on disk become one item of the log, and so one extent if it is replayed. The log of a
// file that only grows then stays a single leaf, which halves what each fsync writes.

import { MiB } from '../../base/size.js';
import { ItemType } from '../../format/constants.js';
import { ExtentKind, type FileExtent, plainExtent, readFileExtent, writeFileExtent } from '../../format/file-extent.js';
import type { Space } from '../../space/space.js';
import type { Task } from '../../task/task.js';
import type { Editor } from '../../tree/editor.js';
import { fileExtentKey } from '../data/extents.js';

/** A change inside an item has all of its extents logged again. */
const LONGEST_JOINED = MiB;

/** Whether the item is the only use of a whole, plain extent that no commit knows, so that a replay decides its bounds. */
function isUnbound(space: Space, { kind, compression, address, diskBytes, length }: FileExtent): boolean {
  if (kind !== ExtentKind.REGULAR || compression !== 0 || length !== diskBytes) return false;
  const head = space.delayed.find(address);
  return head !== undefined && head.created && head.change === 1;
}

/** Adds `extent`, at `start` in the file, to the log's item before it. Tells whether it could. */
export function* joinToPrevious(
  space: Space,
  log: Editor,
  inode: number,
  start: number,
  extent: FileExtent,
): Task<boolean> {
  if (start === 0 || !isUnbound(space, extent)) return false;
  if (!(yield* log.seekAtMost(fileExtentKey(inode, start - 1))) || !log.isOn(inode, ItemType.EXTENT_DATA)) return false;
  const previous = readFileExtent(log.leaf.view, log.dataAt);
  const { address } = previous;
  const length = previous.length + extent.length;
  const adjacent = log.offset + previous.length === start && address + previous.length === extent.address;
  if (!adjacent || length > LONGEST_JOINED || !isUnbound(space, previous)) return false;
  const { chunks } = space.store.volume;
  if (chunks.find(address) !== chunks.find(extent.address)) return false;
  yield* log.modify();
  writeFileExtent(log.dirtyLeaf.view, log.dataAt, plainExtent(extent.generation, extent.kind, address, length));
  return true;
}
