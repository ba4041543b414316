import * as fallocate from '../files/data/allocate.js';
import * as encodedIo from '../files/data/encoded.js';
import * as seek from '../files/data/seek.js';
import * as rangeSharing from '../files/data/share-range.js';
import * as trim from '../jobs/discard/trim.js';
import * as receive from '../jobs/receive/receive.js';
import * as send from '../jobs/send/send.js';
import { preloadEngine } from '../mount/preload.js';
import * as diff from '../queries/diff/diff.js';
import * as fiemap from '../queries/fiemap/fiemap.js';
import * as freeSpace from '../queries/free-space/free-space.js';
import * as owners from '../queries/owners/seen-from.js';
import * as diskUsage from '../queries/usage/disk-usage.js';
import * as freeable from '../queries/usage/freeable.js';
import { diffCode, receiveCode, sendCode } from './admin/replication.js';
import { statistics } from './admin/stats.js';
import { trimCode } from './admin/trim.js';
import { diskUsageCode, freeableCode } from './admin/usage.js';
import * as volumeStats from './admin/volume-stats.js';
import { ownersCode } from './calls/backrefs.js';
import * as copyTree from './composed/copy-tree.js';
import { rangeSharingCode } from './calls/copying.js';
import { treeCopying } from './composed/cp.js';
import { fiemapCode } from './calls/fiemap.js';
import { freeSpaceCode } from './calls/statfs.js';
import { encodedIoCode } from './handles/encoded.js';
import { fallocateCode, seekCode } from './handles/file-calls.js';

/** Hands over the code that is otherwise loaded on demand, but for what `preloadAll` adds. */
export function preload(): void {
  preloadEngine();
  statistics.provide(volumeStats);
  treeCopying.provide(copyTree);
  diffCode.provide(diff);
  diskUsageCode.provide(diskUsage);
  encodedIoCode.provide(encodedIo);
  fallocateCode.provide(fallocate);
  fiemapCode.provide(fiemap);
  freeSpaceCode.provide(freeSpace);
  freeableCode.provide(freeable);
  ownersCode.provide(owners);
  rangeSharingCode.provide(rangeSharing);
  receiveCode.provide(receive);
  seekCode.provide(seek);
  sendCode.provide(send);
  trimCode.provide(trim);
}
