import type { Change, Handle } from '../../transaction/access.js';
import type { InodeState } from '../inode/inode.js';
import type { SequentialReads } from './sequential-reads.js';
import type { Writeback } from './writeback.js';

/** What the data of files needs beside what inodes do. */
export interface DataState extends InodeState {
  readonly writeback: Writeback;
  readonly sequentialReads: SequentialReads;
}

/** A call that may change data, before or between its changes. */
export type DataWriter = Handle<DataState>;

/** A change to data that is under way. */
export type DataChange = Change<DataState>;
