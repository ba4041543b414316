import { BtrfsError, hasCode } from '../../base/errors.js';
import type { Heat, HeatMap } from '../../files/inode/heat.js';
import type { InodeId } from '../../files/inode/open-files.js';
import type { FileState } from '../../files/state.js';
import { subvolumePath } from '../../files/subvolume/list.js';
import type { Mount } from '../../mount/mount.js';
import { rareJobs } from '../../jobs/on-demand.js';
import { type Path, toInteger } from '../arguments/values.js';
import { inspectInode } from '../context.js';
import { booleanOption, requireKnownOptions } from '../arguments/options.js';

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
async function pathOf({ forest, services }: FileState, { root, inode }: InodeId): Promise<string | undefined> {
  const top = await subvolumePath(forest, root, services.topSubvolume);
  const { inodePaths } = await rareJobs();
  try {
    const [path] = top === undefined ? [] : await inodePaths(forest, root, inode);
    return path && (top === '/' ? path : top + path);
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
    return undefined;
  }
}

export function hotDataOf(mount: Mount): HotData {
  const access = mount.transactions;
  const heatMap = (): HeatMap => {
    if (!mount.heat) throw new BtrfsError('EINVAL', 'hot data is not tracked: mount or remount with hotTrack');
    return mount.heat;
  };
  return {
    async of(path, options = {}) {
      requireKnownOptions(options, ['offset']);
      const offset = options.offset === undefined ? undefined : toInteger(options.offset, 'offset');
      const heat = heatMap();
      return inspectInode({ mount, access }, 'heat', path, 'follow', (inode) => {
        inode.requireFile();
        return heat.of(inode.identity, offset);
      });
    },
    async hottest(options = {}) {
      requireKnownOptions(options, ['limit', 'ranges']);
      const limit = options.limit === Infinity ? Infinity : toInteger(options.limit ?? 10, 'limit');
      const ranking = heatMap().ranking(booleanOption('ranges', options.ranges ?? false));
      const hottest: HotFile[] = [];
      for (const spot of ranking) {
        if (hottest.length === limit) break;
        const path = await access.read((state) => pathOf(state, spot));
        if (path) hottest.push({ path, ...spot });
      }
      return hottest;
    },
  };
}
