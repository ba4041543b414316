import { corrupt } from '../../base/errors.js';
import type { ExtentRecord } from '../../space/backrefs/extent-reader.js';
import type { BackrefWalker } from '../../space/backrefs/walker.js';
import type { Task } from '../../task/task.js';

/** The record of an extent that something refers to. */
export function* requireRecord({ extents }: BackrefWalker, address: number): Task<ExtentRecord> {
  const record = yield* extents.at(address);
  if (!record) throw corrupt(`the extent at ${address} is in use but has no item`);
  return record;
}

/** How many references the backrefs of an extent stand for. */
export function referenceCount({ refs }: ExtentRecord): number {
  return refs.reduce((total, { count }) => total + count, 0);
}
