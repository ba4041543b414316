import { BtrfsError, hasCode } from '../base/errors.js';
import { type ListedEntry, listEntries } from '../files/directory.js';
import { resolve } from '../files/paths.js';
import type { FileState } from '../files/state.js';
import { EntryType } from '../format/dir-item.js';
import { type Path, toEncodingOptions, toInteger, toPath } from './arguments.js';
import { type Context, inspectAt } from './context.js';
import { Dir, Dirent, Listing } from './dir.js';
import { type Bytes, nameEncoder, sortByName, type TextEncoding } from './encodings.js';
import { join } from './path-text.js';

/** How to list a directory. @public */
export interface ListingOptions<Encoding = TextEncoding | null> {
  /** The encoding of names: `'utf8'` by default, and `'buffer'` for bytes. */
  encoding?: Encoding;
  /** Lists the directories inside too. */
  recursive?: boolean;
}

/** The calls that list a directory. @public */
export interface ListingCalls {
  /** The names in a directory, sorted by their bytes. */
  readdir(path: Path, options?: (ListingOptions & { withFileTypes?: false }) | TextEncoding | null): Promise<string[]>;
  /** The names with their kinds, which costs no more. */
  readdir(path: Path, options: ListingOptions & { withFileTypes: true }): Promise<Dirent[]>;
  /** The names as bytes. */
  readdir(path: Path, options: (ListingOptions<'buffer'> & { withFileTypes?: false }) | 'buffer'): Promise<Bytes[]>;
  /** The names as bytes, with their kinds. */
  readdir(path: Path, options: ListingOptions<'buffer'> & { withFileTypes: true }): Promise<Dirent<Bytes>[]>;
  /** Opens a directory, to be read `bufferSize` entries (256 by default) at a time. */
  opendir(path: Path, options?: ListingOptions & { bufferSize?: number }): Promise<Dir>;
  /** The same, with names as bytes. */
  opendir(path: Path, options: ListingOptions<'buffer'> & { bufferSize?: number }): Promise<Dir<Bytes>>;
}

type AnyOptions = ListingOptions<unknown> & { withFileTypes?: boolean; bufferSize?: number };

/** Up to `limit` entries of the directory at a path, from the index `from` on. */
export async function listAt(state: FileState, path: string, from?: number, limit?: number): Promise<ListedEntry[]> {
  const { subvolume, id, type } = await resolve(state, path);
  if (type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
  return listEntries(subvolume.tree, id, from, limit);
}

async function leadsToDirectory(state: FileState, path: string): Promise<boolean> {
  try {
    return (await resolve(state, path)).type === EntryType.DIRECTORY;
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG'].some((code) => hasCode(error, code))) return false;
    throw error;
  }
}

export function listingCalls(context: Context): ListingCalls {
  async function readdir(given: Path, givenOptions?: AnyOptions | string | null): Promise<unknown[]> {
    const { encoding, recursive, withFileTypes } = toEncodingOptions(givenOptions);
    const encode = nameEncoder(encoding);
    const results: unknown[] = [];
    const unvisited = [{ path: toPath(given), prefix: '' }];
    for (let directory = unvisited.pop(); directory; directory = unvisited.pop()) {
      const { path, prefix } = directory;
      for (const { name, type } of sortByName(await inspectAt(context, 'scandir', path, listAt))) {
        results.push(withFileTypes ? new Dirent(encode(name), path, type) : encode(prefix + name));
        // Node follows symlinks to directories only where it gives plain names.
        const mayEnter = type === EntryType.DIRECTORY || (type === EntryType.SYMLINK && !withFileTypes);
        if (!recursive || !mayEnter) continue;
        const child = join(path, name);
        if (type === EntryType.DIRECTORY || (await inspectAt(context, 'stat', child, leadsToDirectory))) {
          unvisited.push({ path: child, prefix: `${prefix}${name}/` });
        }
      }
    }
    return results;
  }

  async function opendir(path: Path, options?: AnyOptions): Promise<Dir<unknown>> {
    const { encoding, recursive, bufferSize = 256 } = toEncodingOptions(options);
    const encode = nameEncoder(encoding);
    const batchSize = toInteger(bufferSize, 'bufferSize', 1, 2 ** 32 - 1);
    return new Dir(await Listing.open(context, toPath(path), batchSize), encode, Boolean(recursive));
  }

  return { readdir, opendir } as ListingCalls;
}
