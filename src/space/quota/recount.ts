import type { MaybePromise } from '../../base/promises.js';
import type { BackrefSource } from '../backrefs/source.js';
import { BackrefWalker } from '../backrefs/walker.js';
import type { Groups } from './groups.js';
import { Tally } from './tally.js';

/** What every extent of a commit adds to the groups. `between` is told the bytes so far, after each batch. */
export async function recountUsage(
  source: BackrefSource,
  groups: Groups,
  between: (done: number) => MaybePromise<void>,
): Promise<Tally> {
  const tally = new Tally(groups);
  const walker = await BackrefWalker.of(source);
  let done = 0;
  for await (const extents of walker.extents.batches(0, Infinity)) {
    for (const extent of extents) {
      tally.add(await walker.roots(extent), extent.length);
      done += extent.length;
    }
    await between(done);
  }
  return tally;
}
