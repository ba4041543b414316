/** The part of a volume that a {@link Problem} concerns. @public */
export type ProblemKind =
  | 'superblock'
  | 'block'
  | 'key-order'
  | 'extent'
  | 'reference'
  | 'block-group'
  | 'device'
  | 'free-space'
  | 'root'
  | 'inode'
  | 'link-count'
  | 'directory'
  | 'checksum'
  | 'quota'
  | 'data';

/** One thing that is wrong with a volume. @public */
export interface Problem {
  /** What it concerns. */
  kind: ProblemKind;
  /** Where and what, in words. */
  message: string;
  /** The id of the tree or subvolume. What several snapshots share is reported for the first. */
  tree?: number;
  /** The inode's number in that tree. */
  inode?: number;
  /** The logical address of the block, extent or block group. */
  address?: number;
  /** The id of the device. */
  device?: number;
}

export type Place = Omit<Problem, 'kind' | 'message'>;

const MOST_OF_ONE_KIND = 1000;

/** Collects problems, in bounded memory. */
export class Findings {
  private readonly problems: Problem[] = [];
  private readonly counts = new Map<ProblemKind, number>();

  report(kind: ProblemKind, place: Place, message: string): void {
    const count = (this.counts.get(kind) ?? 0) + 1;
    this.counts.set(kind, count);
    if (count <= MOST_OF_ONE_KIND) this.problems.push({ kind, message, ...place });
  }

  /** `fault` goes on from "inode 257 of tree 5". */
  reportInode(kind: ProblemKind, tree: number, inode: number, fault: string): void {
    this.report(kind, { tree, inode }, `inode ${inode} of tree ${tree} ${fault}`);
  }

  list(): Problem[] {
    const overflowing = [...this.counts].filter(([, count]) => count > MOST_OF_ONE_KIND);
    return this.problems.concat(
      overflowing.map(([kind, count]) => ({ kind, message: `${count - MOST_OF_ONE_KIND} more problems of this kind` })),
    );
  }
}
