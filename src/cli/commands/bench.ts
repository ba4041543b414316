import { formatSize } from '../../base/size.js';
import { benchmarkQueries } from '../../internals/benchmark.js';
import type { Call } from '../call.js';
import { reading } from '../image.js';
import { UsageError } from '../usage-error.js';
import { parseCount } from '../values.js';

const HEADING = 'QUERY CACHE MS CALLS FOUND SEARCHES BLOCKS HITS READS READ BACKREFS ASKED RECALLED'.split(' ');

function parseLimit(text: string, name: string): number {
  const limit = parseCount(text, name);
  if (limit > 0) return limit;
  throw new UsageError(`${name} must be at least 1`);
}

export function bench(call: Call): Promise<void> {
  const [files, lookups, seconds] = ['files', 'lookups', 'seconds'].map((name) => call.value(name, parseLimit));
  return reading(call, async (fs) => {
    const rows = await benchmarkQueries(fs, call.operands[1], { files, lookups, seconds });
    await call.table(rows, HEADING, (row) => [
      ...[row.query, row.cache, row.milliseconds.toFixed(1).padStart(7), row.calls, row.found],
      ...[row.searches, row.blocksRead, row.cacheHits, row.reads, formatSize(row.bytesRead)],
      ...[row.backrefsFollowed, row.sharednessFound, row.sharednessRemembered],
    ]);
    for (const { query, cache, complete } of rows) {
      if (!complete) call.warn(`the row '${query} ${cache}' was cut short: --seconds gives it more time`);
    }
  });
}
