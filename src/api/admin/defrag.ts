import type { Job } from '../../base/job.js';
import { MiB, parseSize, type Size } from '../../base/size.js';
import { parseCompression } from '../../codec/compression.js';
import type { Maintenance } from '../../mount/maintenance.js';
import type { Task } from '../../task/task.js';
import { badOption, requireJob } from '../arguments/options.js';
import { type Path, toPath } from '../arguments/values.js';
import { call } from '../context.js';

const DEFAULT_EXTENT_SIZE = 32 * MiB;

/** What to defragment, and how. @public */
export interface DefragOptions extends Job {
  /** Where the range starts in each file. 0 by default. */
  start?: Size;
  /** The length of the range. Left out, it ends with the file. */
  length?: Size;
  /** Extents of at least this length are left alone. 32 MiB by default. */
  extentSize?: Size;
  /** Stores all of the range anew in this way: `'zstd'`, `'zstd:3'`, `'zlib:9'`, `'lzo'` or `'no'`. */
  compress?: string;
}

export function* defrag(maintenance: Maintenance, given: Path, options: DefragOptions): Task<void> {
  const path = toPath(given);
  requireJob(options, ['start', 'length', 'extentSize', 'compress']);
  const start = parseSize(options.start ?? 0, 'start');
  const end = options.length === undefined ? Infinity : start + parseSize(options.length, 'length');
  const extentSize = parseSize(options.extentSize ?? DEFAULT_EXTENT_SIZE, 'extentSize');
  if (extentSize === 0) throw badOption('extentSize', 'more than 0', options.extentSize);
  const compression = options.compress === undefined ? undefined : (parseCompression(options.compress) ?? 'none');
  const defragmenter = yield* call('defrag', path, () => maintenance.defragmenter());
  yield* call('defrag', path, () => defragmenter.run(path, { start, end }, { extentSize, compression }, options));
}
