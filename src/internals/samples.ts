// What a benchmark asks about. The same volume gives the same choice, and memory does not grow with the volume.
import type { Files } from '../api/files.js';

const NAMES_FOR_EACH_FILE = 20;
/** A small sample is still drawn from this many names, or directories alone might use them up. */
const LEAST_NAMES = 20_000;

async function* namesBelow(fs: Files, top: string): AsyncGenerator<{ path: string; isFile: boolean }> {
  // Depth first, so that a top with thousands of snapshots still leads to files.
  for await (const entry of await fs.opendir(top)) {
    const path = `${top.endsWith('/') ? top : `${top}/`}${entry.name}`;
    yield { path, isFile: entry.isFile() };
    if (entry.isDirectory()) yield* namesBelow(fs, path);
  }
}

/** The file at `path`, or the largest among the first that lie below it, in the order in which they were met. */
export async function chooseFiles(fs: Files, path: string, most: number, signal: AbortSignal): Promise<string[]> {
  const stats = await fs.stat(path);
  if (!stats.isDirectory()) return stats.isFile() ? [path] : [];
  const files: { path: string; size: number }[] = [];
  let left = Math.max(most * NAMES_FOR_EACH_FILE, LEAST_NAMES);
  for await (const name of namesBelow(fs, path)) {
    if (name.isFile) files.push({ path: name.path, size: (await fs.stat(name.path)).size });
    if (--left === 0 || signal.aborted) break;
  }
  const largest = new Set([...files].sort((first, second) => second.size - first.size).slice(0, most));
  return files.filter((file) => largest.has(file)).map((file) => file.path);
}

async function* addressesOf(fs: Files, files: readonly string[], signal: AbortSignal): AsyncGenerator<number[]> {
  for (const file of files) {
    for await (const batch of fs.fiemap(file).batches()) {
      yield batch.map(({ address }) => address).filter((address) => address !== 0);
      if (signal.aborted) return;
    }
  }
}

/** The addresses of extents, spread evenly over all that the files have. */
export async function chooseAddresses(
  fs: Files,
  files: readonly string[],
  most: number,
  signal: AbortSignal,
): Promise<number[]> {
  let kept: number[] = [];
  let [seen, stride] = [0, 1];
  for await (const addresses of addressesOf(fs, files, signal)) {
    for (const address of addresses) {
      if (seen++ % stride !== 0 || kept.push(address) < 2 * most) continue;
      kept = kept.filter((_, index) => index % 2 === 0);
      stride *= 2;
    }
  }
  const length = Math.min(most, kept.length);
  return Array.from({ length }, (_, index) => kept[Math.floor((index * kept.length) / length)]);
}
