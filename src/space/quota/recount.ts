import type { Task } from '../../task/task.js';
import type { ExtentRecord } from '../backrefs/extent-reader.js';
import type { BackrefSource } from '../backrefs/source.js';
import { BackrefWalker } from '../backrefs/walker.js';
import type { Groups } from './groups.js';
import { Tally } from './tally.js';

/** What every extent of a commit adds to the groups. `between` is told the bytes so far, after each batch. */
export function* recountUsage(
  source: BackrefSource,
  groups: Groups,
  between: (done: number) => Task<void>,
): Task<Tally> {
  const tally = new Tally(groups);
  const walker = yield* BackrefWalker.of(source);
  let done = 0;
  const count = (extent: ExtentRecord): Task<void> => {
    done += extent.length;
    return tally.addExtent(walker, extent);
  };
  yield* walker.extents.forEach(0, Infinity, count, () => between(done));
  return tally;
}
