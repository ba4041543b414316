/**
 * The trees of a mounted volume, for tools and property tests.
 * @packageDocumentation
 */
export type { Timestamp } from '../base/environment.js';
export { ItemType, ObjectId } from '../format/constants.js';
export type { Backref } from '../format/extent-item.js';
export type { FileExtent } from '../format/file-extent.js';
export type { InodeItem } from '../format/inode-item.js';
export type { InodeRef } from '../format/inode-ref.js';
export { Key } from '../format/key.js';
export { decodeRootItem, type RootItem } from '../format/root-item.js';
export type { BlockPointer } from '../format/tree-block.js';
export type { ReadaheadMode } from '../tree/readahead/cursor-readahead.js';
export type { ThreadBudget, WorkQueueOptions, WorkQueueStats } from '../task/task-queue.js';
export { WorkQueue } from './work-queue.js';
export { type WorkerItemOptions, WorkerPool, type WorkerPoolOptions } from './worker-pool.js';
export {
  decodeBackrefs,
  decodeDirEntries,
  decodeFileExtent,
  decodeInodeItem,
  decodeInodeRefs,
  type DirEntry,
  type Item,
} from './items.js';
export type { ChildPointer, Readahead, ReadaheadBlock, ReadaheadOptions } from './readahead.js';
export { type PathStep, type TreeCursor, type Trees, withTrees } from './trees.js';
export { type DelayedRef, delayedRefs } from './delayed-refs.js';
export type { DeviceTraffic, WorkCounts } from '../task/meter.js';
export { type Costs, measure, type Measurement, type MeasureOptions } from './measure.js';
export { type BenchmarkOptions, benchmarkQueries, type BenchmarkRow } from './benchmark.js';
