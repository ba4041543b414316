// A device that is one generation behind may have lost only its superblock to a power cut, or the whole commit.

import { bytesEqual, getI64, viewOf } from '../base/bytes.js';
import { checksumMatches, Header } from '../format/tree-block.js';
import { all } from '../task/concurrency.js';
import type { Task } from '../task/task.js';
import { splitBrain } from './assemble.js';
import type { Member } from './member.js';
import { survives } from './redundancy.js';
import { readStored, type Stored } from './stored.js';
import { pieceEnd } from './stripe-map.js';
import type { Volume } from './volume.js';

function lags(volume: Volume, member: Member): boolean {
  return member.current && !member.seed && member.generation < volume.superblock.generation;
}

/** Looks for the root tree's top block, which every commit writes, on each device that should have it. */
export function* probeLastCommit(volume: Volume): Task<void> {
  const { root, nodeSize, checksum } = volume.superblock;
  const chunk = volume.chunks.find(root.address);
  if (!chunk || root.address + nodeSize > pieceEnd(chunk, root.address)) return;
  const places = volume.locate(root.address).filter(({ member }) => member.current);
  const copies = yield* all(places.map((place) => readStored(place, new Uint8Array(nodeSize))));
  const isNewest = ({ failure, bytes }: Stored): boolean =>
    !failure &&
    checksumMatches(bytes, checksum) &&
    getI64(viewOf(bytes), Header.ADDRESS) === root.address &&
    getI64(viewOf(bytes), Header.GENERATION) === root.generation;
  const newest = copies.filter(isNewest);
  const dissenter = newest.find(
    ({ bytes, member }) => member !== newest[0].member && !bytesEqual(bytes, newest[0].bytes),
  );
  if (dissenter) throw splitBrain(dissenter.member);
  for (const { member } of copies.filter((copy) => !newest.includes(copy) && lags(volume, copy.member))) {
    // No commit is made without a device that a chunk depends on.
    const dispensable = volume.chunks.all.every((other) => survives(other, (id) => id === member.item.id));
    if (dispensable) member.markStale();
  }
}

/** Gives lagging devices the newest superblock, before the blocks that their own points to can be reused. */
export function* levelSuperblocks(volume: Volume): Task<void> {
  if ([...volume.members.values()].some((member) => member.missedLog || lags(volume, member)))
    yield* volume.publish(volume.superblock, volume.superblock.logRoot !== undefined);
}
