import type { InodeState } from '../inode/inode.js';
import type { SequentialReads } from './sequential-reads.js';
import type { Writeback } from './writeback.js';

/** What the data of files needs beside what inodes do. */
export interface DataState extends InodeState {
  readonly writeback: Writeback;
  readonly sequentialReads: SequentialReads;
}
