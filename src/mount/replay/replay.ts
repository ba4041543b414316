import { viewOf } from '../../base/bytes.js';
import { corrupt } from '../../base/errors.js';
import type { FileChange } from '../../files/state.js';
import { ItemType } from '../../format/constants.js';
import { dataRef } from '../../format/extent-item.js';
import { readFileExtent } from '../../format/file-extent.js';
import type { BlockPointer } from '../../format/tree-block.js';
import { DATA_LEVEL } from '../../space/delayed-refs.js';
import type { Space } from '../../space/space.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';
import { forEachBlock, forEachItem, type LogItem, openLogs } from './log-reader.js';
import { SubvolumeReplay } from './replay-subvolume.js';

/** Takes a range that the log uses out of the free space. Tells whether it was free, as it is if the log made it. */
function* claim(space: Space, start: number, length: number, isData: boolean): Task<boolean> {
  const group = space.groups.holding(start, start + length);
  yield* space.allocator.load(group);
  const taken = group.claim(start, start + length);
  if (group.pool !== (isData ? space.groups.data : space.groups.metadata) || (taken !== 0 && taken !== length)) {
    throw corrupt(`the fsync log uses space at ${start} that it cannot have`);
  }
  return taken > 0;
}

/**
 * Adds or drops one reference for each data extent in a log. While they are held, no extent that the replay has yet to
 * reach is allocated to something else, or freed because an earlier item replaced it.
 */
function holdExtents({ space }: FileChange, root: number, log: Tree, count: 1 | -1): Task<void> {
  return forEachItem(log, [ItemType.EXTENT_DATA], (item) => holdExtent(space, root, item, count));
}

function* holdExtent(space: Space, root: number, { key, data }: LogItem, count: 1 | -1): Task<void> {
  const { address, diskBytes, offset } = readFileExtent(viewOf(data), 0);
  if (address === 0) return;
  const created = count === 1 && (yield* claim(space, address, diskBytes, true));
  const ref = dataRef(root, key.objectId, key.offset - offset, count);
  space.delayed.queue(address, diskBytes, DATA_LEVEL, ref, root).created ||= created;
}

function* pinLogBlock(space: Space, { address, bytes }: TreeBlock): Task<void> {
  if (!(yield* claim(space, address, bytes.length, false))) throw corrupt(`the log block at ${address} is in use`);
  space.pin(address, address + bytes.length);
}

/**
 * Applies an fsync log, ours or Linux's, to the running transaction, in which nothing has been allocated yet. The
 * change must be one that cannot commit: until the commit that follows, the log and all it points to stay untouched,
 * so a replay that is cut short can be made again.
 */
export function* replayLog(change: FileChange, top: BlockPointer): Task<void> {
  const { space, forest, state } = change;
  const { root, logs } = yield* openLogs(forest.store, top);
  // Even a log that changes nothing must be taken out of the superblock.
  change.running.changeSuperblock({});
  for (const tree of [root, ...logs.values()]) yield* forEachBlock(tree, (block) => pinLogBlock(space, block));
  for (const id of logs.keys()) if (!(yield* forest.find(id))?.item.refs) logs.delete(id);
  for (const [id, log] of logs) yield* holdExtents(change, id, log, 1);
  for (const [id, log] of logs) yield* new SubvolumeReplay(change, yield* state.subvolumes.get(id), log).run();
  for (const [id, log] of logs) yield* holdExtents(change, id, log, -1);
}
