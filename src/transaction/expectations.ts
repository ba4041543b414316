import { ExpectedContents } from '../space/expected-contents.js';
import type { Holds } from '../space/holds.js';
import type { BlockStore } from '../tree/block-store.js';
import { NO_EXPECTATIONS } from '../volume/verifier.js';
import type { Volume } from '../volume/volume.js';
import { Forest } from './forest.js';

/** Lets the volume judge a parity row by the last commit. That needs no lock, so a write may wait for it. */
export function committedExpectations(store: BlockStore, holds: Holds): Volume['withExpectations'] {
  const load = async (start: number, end: number): Promise<ExpectedContents> => {
    const { extent, checksum } = await new Forest(store, store.volume.superblock).spaceTrees();
    return ExpectedContents.load(extent, checksum, start, end);
  };
  return async (start, end, work) => {
    const hold = holds.take();
    try {
      // Damage in those trees is no reason to lose new data too.
      return await work(await load(start, end).catch(() => NO_EXPECTATIONS));
    } finally {
      holds.release(hold);
    }
  };
}
