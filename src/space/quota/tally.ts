import { isSubvolumeId } from '../../format/constants.js';
import type { Usage } from '../../format/quota.js';
import type { Task } from '../../task/task.js';
import type { ExtentRecord } from '../backrefs/extent-reader.js';
import type { BackrefWalker } from '../backrefs/walker.js';
import type { Group, Groups } from './groups.js';

interface Sum extends Usage {
  /** How many of the present extent's owners lie in the group. */
  owners: number;
}

/** Sums up what extents add to each group. Sums are linear, so a change is the new extents less the old ones. */
export class Tally {
  private readonly sums = new Map<Group, Sum>();

  constructor(private readonly groups: Groups) {}

  of(group: Group): Usage {
    const { referenced = 0, exclusive = 0 } = this.sums.get(group) ?? {};
    return { referenced, exclusive };
  }

  /** Counts an extent that these trees reach, or with negative `bytes` takes it back. */
  add(roots: readonly number[], bytes: number): void {
    const touched: Sum[] = [];
    let subvolumes = 0;
    for (const root of roots) {
      if (!isSubvolumeId(root)) continue;
      subvolumes++;
      for (const group of this.groups.of(root)) {
        let sum = this.sums.get(group);
        if (!sum) this.sums.set(group, (sum = { referenced: 0, exclusive: 0, owners: 0 }));
        if (sum.owners++ === 0) touched.push(sum);
      }
    }
    for (const sum of touched) {
      sum.referenced += bytes;
      if (sum.owners === subvolumes) sum.exclusive += bytes;
      sum.owners = 0;
    }
  }

  /** Adds an extent for the trees that reach it. */
  *addExtent(walker: BackrefWalker, extent: ExtentRecord): Task<void> {
    this.add(yield* walker.roots(extent), extent.length);
  }
}
