import { type BlockSharing, blockSharing } from '../../space/extent-lookup.js';
import { readExtentItemsAhead } from '../../space/ref-readahead.js';
import type { Space } from '../../space/space.js';
import { orElse, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';

/** Whether the deletion will read the child in `slot`, given how that is referenced. */
export type WillRead = (slot: number, sharing: BlockSharing) => boolean;

/**
 * Keeps a subvolume's deletion supplied with blocks. Only a child's extent item tells whether it is shared and so to be
 * left alone, so those are fetched first. All that it keeps is a place, so the deletion may pause for any time.
 */
export class DropReadahead {
  /** By level: the node being worked on, the slot up to which it is covered, and the slot at which to cover more. */
  private readonly places: { address: number; covered: number; refillAt: number }[] = [];

  /** The deletion has come to the child in `slot`. */
  *reach(space: Space, node: TreeBlock, slot: number, willRead: WillRead): Task<void> {
    const { fetcher } = space.store;
    if (!fetcher.worthwhile) return;
    const known = this.places[node.level];
    const place = known?.address === node.address ? known : { address: node.address, covered: slot, refillAt: slot };
    if (slot < place.refillAt) return;
    if (place !== known) fetchExtentItems(space, node, slot);
    const from = Math.max(slot, place.covered);
    const window = fetcher.windowBelow(node);
    place.covered = Math.min(node.count, slot + window);
    place.refillAt = slot + window / 2;
    this.places[node.level] = place;
    yield* fetchChildren(space, node, from, place.covered, willRead);
  }
}

function fetchExtentItems({ trees }: Space, node: TreeBlock, from: number): void {
  const addresses = Array.from({ length: node.count - from }, (_, index) => node.childAddress(from + index));
  readExtentItemsAhead(
    trees.extent,
    addresses.sort((first, second) => first - second),
  );
}

function* fetchChildren(space: Space, node: TreeBlock, from: number, to: number, willRead: WillRead): Task<void> {
  const { trees, delayed, store } = space;
  const wanted: number[] = [];
  for (let slot = from; slot < to; slot++) {
    // The deletion meets the same error when it gets there.
    const sharing = yield* orElse(blockSharing(trees.extent, delayed, node.childAddress(slot)), () => undefined);
    if (sharing && willRead(slot, sharing)) wanted.push(slot);
  }
  for (const slot of wanted) store.fetcher.fetchChild(node, slot);
}
