import { BtrfsError, hasCode } from '../../base/errors.js';
import type { Heat, HeatMap } from '../../files/memory/heat.js';
import type { InodeId } from '../../files/memory/open-files.js';
import type { FileServices } from '../../files/memory/services.js';
import type { FileState } from '../../files/state.js';
import { subvolumePath } from '../../files/subvolume/list.js';
import { inodePaths } from '../../procedures/inode-paths.js';
import { ready, type Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { booleanOption, requireKnownOptions } from '../arguments/options.js';
import { type Path, toInteger } from '../arguments/values.js';
import { inspectInode } from '../context.js';
import { promiseCalls } from '../drivers.js';

/** A file, or a range of one, and its heat. @public */
export interface HotFile extends Heat {
  /** One of its names. */
  path: string;
  /** The id of its subvolume. */
  root: number;
  /** Its inode number there. */
  inode: number;
  /** For a range, where its 1 MiB starts. */
  offset?: number;
}

/** Which files are read and written most. It needs the mount option `hotTrack`. @public */
export interface HotData {
  /** The heat of a file, or of its range of 1 MiB that holds `offset`. */
  of(path: Path, options?: { offset?: number }): Promise<Heat>;
  /** The hottest files, or with `ranges` the hottest ranges: 10, or as many as `limit` says. */
  hottest(options?: { limit?: number; ranges?: boolean }): Promise<HotFile[]>;
}

/** Nothing if the file has no name, or was made in a transaction that the caller cannot see. */
function* pathOf({ forest, services }: FileState, { root, inode }: InodeId): Task<string | undefined> {
  const top = yield* subvolumePath(forest, root, services.topSubvolume);
  try {
    const [path] = top === undefined ? [] : yield* inodePaths(forest, root, inode);
    return path && (top === '/' ? path : top + path);
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
    return undefined;
  }
}

/** A remount may begin or end the tracking, so `heat` is read anew for each call. */
type HeatSource = Pick<FileServices, 'heat'> & { readonly transactions: Transactions<FileState> };

function heatMap({ heat }: HeatSource): HeatMap {
  if (!heat) throw new BtrfsError('EINVAL', 'hot data is not tracked: mount or remount with hotTrack');
  return heat;
}

function* heatOf(mount: HeatSource, path: Path, options: { offset?: number } = {}): Task<Heat> {
  requireKnownOptions(options, ['offset']);
  const offset = options.offset === undefined ? undefined : toInteger(options.offset, 'offset');
  const heat = heatMap(mount);
  return yield* inspectInode({ access: mount.transactions }, 'heat', path, 'follow', (inode) => {
    inode.requireFile();
    return ready(heat.of(inode.identity, offset));
  });
}

function* hottest(mount: HeatSource, options: { limit?: number; ranges?: boolean } = {}): Task<HotFile[]> {
  requireKnownOptions(options, ['limit', 'ranges']);
  const limit = options.limit === Infinity ? Infinity : toInteger(options.limit ?? 10, 'limit');
  const ranking = heatMap(mount).ranking(booleanOption('ranges', options.ranges ?? false));
  const files: HotFile[] = [];
  for (const spot of ranking) {
    if (files.length === limit) break;
    const path = yield* mount.transactions.read((state) => pathOf(state, spot));
    if (path) files.push({ path, ...spot });
  }
  return files;
}

/** The calls on a mount's heat, with promises. */
export function hotDataOf(mount: HeatSource): HotData {
  return promiseCalls(mount.transactions.scheduler, mount, { of: heatOf, hottest });
}
