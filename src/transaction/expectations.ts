import type { Range } from '../base/range-list.js';
import { ExpectedContents } from '../space/expected-contents.js';
import type { Holds } from '../space/holds.js';
import { orElse, type Task } from '../task/task.js';
import type { BlockStore } from '../tree/block-store.js';
import { type Expectations, NO_EXPECTATIONS } from '../volume/verifier.js';
import { Forest } from './forest.js';

/** Lets the volume judge a parity row by the last commit. That needs no lock, so a write may wait for it. */
export function* withCommittedExpectations<R>(
  store: BlockStore,
  holds: Holds,
  { start, end }: Range,
  work: (expected: Expectations) => Task<R>,
): Task<R> {
  const hold = holds.take();
  try {
    // Damage in those trees is no reason to lose new data too.
    return yield* work(yield* orElse(loadExpectations(store, start, end), () => NO_EXPECTATIONS));
  } finally {
    holds.release(hold);
  }
}

function* loadExpectations(store: BlockStore, start: number, end: number): Task<Expectations> {
  const { extent, checksum } = yield* new Forest(store, store.volume.superblock).spaceTrees();
  return yield* ExpectedContents.load(extent, checksum, start, end);
}
