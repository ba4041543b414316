// For each hash, a binary tree of earlier positions, ordered by the bytes that follow them, with the latest at the root.
import { MAX_BLOCK_SIZE } from './format.js';
import * as store from './sequence-store.js';
import { lazily } from './workspace.js';

// V8 folds a module's own constants into its loops, but loads imported ones at every use.
const { matchEnd, mix, sequenceStore } = store;

const HASH_LOG = 16;
const TRIPLE_LOG = 14;

/** The longest comparison that {@link insertAndMatch} may be asked for. */
const MAX_COMPARED = 256;

/** The trees, and what the last insertion found. */
export const matchTree = lazily(() => ({
  roots: new Int32Array(1 << HASH_LOG),
  /** The latest position of each hash of three bytes, which the trees are too coarse to find. */
  triples: new Int32Array(1 << TRIPLE_LOG),
  /** The smaller and the greater child of each position. Position 0 means none. */
  children: new Int32Array(2 * MAX_BLOCK_SIZE),
  /** Pairs of a match's end and its offset, each longer and farther than the one before. */
  found: new Int32Array(2 * MAX_COMPARED),
}));

/** Empties the trees. */
export function resetMatchTree(): void {
  matchTree().roots.fill(0);
  matchTree().triples.fill(0);
}

/**
 * Makes `at` the root of its tree, visiting up to `attempts` nodes and comparing no further than `limit`. Returns how
 * many numbers it left in `found`.
 */
export function insertAndMatch(at: number, limit: number, attempts: number): number {
  const { view, bytes } = sequenceStore().source;
  const { roots, triples, children, found } = matchTree();
  const word = view.getInt32(at, true);
  let size = 0;
  let bestEnd = (at + 2) | 0;

  const tripleSlot = mix(word << 8, 0) >>> (32 - TRIPLE_LOG);
  const nearest = triples[tripleSlot];
  triples[tripleSlot] = at;
  if ((view.getInt32(nearest, true) ^ word) << 8 === 0) {
    found[size++] = bestEnd = matchEnd(view, (at + 3) | 0, (at - nearest) | 0, limit);
    found[size++] = at - nearest;
  }

  const slot = mix(word, 0) >>> (32 - HASH_LOG);
  let node = roots[slot];
  roots[slot] = at;
  // The old tree is split in two. These are the open links of the halves, and how far each half is known to agree.
  let smallerLink = at << 1;
  let greaterLink = smallerLink | 1;
  let smallerEnd = at;
  let greaterEnd = at;
  for (; node > 0 && attempts > 0; attempts--) {
    const offset = (at - node) | 0;
    const reach = matchEnd(view, smallerEnd < greaterEnd ? smallerEnd : greaterEnd, offset, limit);
    if (reach > bestEnd) {
      found[size++] = bestEnd = reach;
      found[size++] = offset;
    }
    if (reach === limit) {
      children[smallerLink] = children[node << 1];
      children[greaterLink] = children[(node << 1) | 1];
      return size;
    }
    if (bytes[(reach - offset) | 0] < bytes[reach]) {
      children[smallerLink] = node;
      smallerLink = (node << 1) | 1;
      smallerEnd = reach;
      node = children[smallerLink];
    } else {
      children[greaterLink] = node;
      greaterLink = node << 1;
      greaterEnd = reach;
      node = children[greaterLink];
    }
  }
  children[smallerLink] = children[greaterLink] = 0;
  return size;
}
