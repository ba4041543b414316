import { badOption, requireKnownOptions } from '../api/arguments/options.js';
import { type Path, toInteger, toPath } from '../api/arguments/values.js';
import type { FileSystem } from '../api/file-system.js';
import { AbortError } from '../base/errors.js';
import { host } from '../base/host-globals.js';
import { type Costs, measure, mountToMeasure } from './measure.js';
import { chooseAddresses, chooseFiles } from './samples.js';

/** The bounds that keep a benchmark short on a volume of any size. @public */
export interface BenchmarkOptions {
  /** The most files to map; 1,000 by default. They are the largest among twenty times as many names below the path. */
  files?: number;
  /** The most addresses to find the owners of; 1,000 by default. They are spread evenly over those files' extents. */
  lookups?: number;
  /** After this time a row is cut short, and so is the choice of files and of addresses; 10 by default. */
  seconds?: number;
}

/** One query, timed once. @public */
export interface BenchmarkRow extends Costs {
  /** `fiemap`, `backrefs.inodes` or `diskUsage`. */
  query: 'fiemap' | 'owners' | 'usage';
  /** Cold follows an emptying of the engine's caches, and warm follows cold. */
  cache: 'cold' | 'warm';
  /** The calls that were made. */
  calls: number;
  /** What they found: extents, owners, or files. */
  found: number;
  /** False if the time ran out. The counts are then those of the part that was done. */
  complete: boolean;
}

type Outcome = Pick<BenchmarkRow, 'calls' | 'found' | 'complete'>;

const MOST_SECONDS = 2_000_000;

/**
 * Times fiemap, owner look-ups and disk usage of a file or a directory, cold and warm. On a read-only mount it writes
 * nothing. On a writable one it commits first.
 * @public
 */
export async function benchmarkQueries(
  fs: FileSystem,
  path: Path = '/',
  options: BenchmarkOptions = {},
): Promise<BenchmarkRow[]> {
  mountToMeasure(fs);
  requireKnownOptions(options, ['files', 'lookups', 'seconds']);
  const { files: mostFiles = 1000, lookups = 1000, seconds = 10 } = options;
  toInteger(mostFiles, 'files', 1);
  toInteger(lookups, 'lookups', 1);
  if (typeof seconds !== 'number' || !(seconds > 0)) throw badOption('seconds', 'a number above 0', seconds);
  const top = toPath(path);
  const inTime = <T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> => within(seconds, work);

  if (!fs.readOnly) await fs.sync();
  const files = await inTime((signal) => chooseFiles(fs, top, mostFiles, signal));
  const addresses = await inTime((signal) => chooseAddresses(fs, files, lookups, signal));
  const queries = {
    fiemap: (signal: AbortSignal) => mapFiles(fs, files, signal),
    owners: (signal: AbortSignal) => findOwners(fs, addresses, signal),
    usage: (signal: AbortSignal) => sumUsage(fs, top, signal),
  };
  const rows: BenchmarkRow[] = [];
  for (const query of ['fiemap', 'owners', 'usage'] as const) {
    for (const cache of ['cold', 'warm'] as const) {
      const { result, ...costs } = await measure(fs, () => inTime(queries[query]), { cold: cache === 'cold' });
      rows.push({ query, cache, ...result, ...costs });
    }
  }
  return rows;
}

async function within<T>(seconds: number, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  const timer = host.setTimeout(() => controller.abort(), Math.min(seconds, MOST_SECONDS) * 1000);
  try {
    return await work(controller.signal);
  } finally {
    host.clearTimeout(timer);
  }
}

async function mapFiles(fs: FileSystem, files: readonly string[], signal: AbortSignal): Promise<Outcome> {
  let [calls, found] = [0, 0];
  for (const file of files) {
    calls++;
    for await (const batch of fs.fiemap(file).batches()) {
      found += batch.length;
      if (signal.aborted) return { calls, found, complete: false };
    }
    if (signal.aborted) break;
  }
  return { calls, found, complete: calls === files.length };
}

async function findOwners(fs: FileSystem, addresses: readonly number[], signal: AbortSignal): Promise<Outcome> {
  let [calls, found] = [0, 0];
  while (calls < addresses.length && !signal.aborted) found += (await fs.backrefs.inodes(addresses[calls++])).length;
  return { calls, found, complete: calls === addresses.length };
}

async function sumUsage(fs: FileSystem, path: string, signal: AbortSignal): Promise<Outcome> {
  let found = 0;
  try {
    const { files } = await fs.diskUsage(path, { signal, onProgress: ({ done }) => void (found = done) });
    return { calls: 1, found: files, complete: true };
  } catch (error) {
    if (error instanceof AbortError) return { calls: 1, found, complete: false };
    throw error;
  }
}
