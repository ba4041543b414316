import type { Tree } from '../tree/tree.js';

/** The trees that record space. */
export interface SpaceTrees {
  readonly chunk: Tree;
  readonly device: Tree;
  readonly extent: Tree;
  readonly checksum: Tree;
  /** The block-group tree, or without one the extent tree. */
  readonly blockGroups: Tree;
  /** Absent if the volume has none that is valid. */
  readonly freeSpace: Tree | undefined;
}
