import { decodeString } from '#platform';
import { BtrfsError, hasCode } from '../../base/errors.js';
import { keepLayout } from '../../base/shapes.js';
import { encodeText } from '../../base/text.js';
import { requireRightsAt, Right } from '../../files/access/permissions.js';
import type { Entry } from '../../files/directory/entries.js';
import { type EntrySink, type ListedEntry, listEntries, listInto } from '../../files/directory/listing.js';
import { resolve } from '../../files/path/resolve.js';
import type { FileState } from '../../files/state.js';
import { EntryType } from '../../format/dir-item.js';
import type { Task } from '../../task/task.js';
import { asText, nameEncoder, type TextEncoding } from '../arguments/encodings.js';
import { join } from '../arguments/path-text.js';
import { type Path, toEncodingOptions, toInteger, toPath } from '../arguments/values.js';
import { type Context, inspectAt } from '../context.js';
import { Dirent } from '../handles/dirent.js';
import { OpenDirectory } from '../handles/open-directory.js';

/** How to list a directory. @public */
export interface ListingOptions<Encoding = TextEncoding | null> {
  /** The encoding of names: `'utf8'` by default, and `'buffer'` for bytes. */
  encoding?: Encoding;
  /** Lists the directories inside too. */
  recursive?: boolean;
}

type AnyOptions = ListingOptions<unknown> & { withFileTypes?: boolean; bufferSize?: number };

/** Up to `limit` entries of the directory at a path, from the index `from` on. */
export function* listAt(state: FileState, path: string, from?: number, limit?: number): Task<ListedEntry[]> {
  const { subvolume, id } = yield* resolveDirectory(state, path);
  return yield* listEntries(subvolume.tree, id, from, limit);
}

function* resolveDirectory(state: FileState, path: string): Task<Entry> {
  const entry = yield* resolve(state, path);
  if (entry.type !== EntryType.DIRECTORY) throw new BtrfsError('ENOTDIR');
  yield* requireRightsAt(state.caller, entry, Right.READ);
  return entry;
}

function* leadsToDirectory(state: FileState, path: string): Task<boolean> {
  try {
    return (yield* resolve(state, path)).type === EntryType.DIRECTORY;
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG'].some((code) => hasCode(error, code))) return false;
    throw error;
  }
}

/** Gathers one directory's entries, and sorts them by the bytes of their names, as Node does. */
class SortedEntries implements EntrySink {
  private readonly entries: Dirent[] = [];
  private last = '';
  private inOrder = true;
  /** The order of strings is that of their bytes only within ASCII. */
  private ascii = true;

  constructor(private readonly path: string) {}

  add(name: string, type: number, ascii: boolean): void {
    if (!ascii) this.ascii = false;
    if (this.inOrder && name < this.last) this.inOrder = false;
    this.entries.push(new Dirent((this.last = name), this.path, type));
  }

  sorted(): Dirent[] {
    if (this.ascii) return this.inOrder ? this.entries : this.entries.sort(byName);
    const keyed = this.entries.map((entry) => ({ entry, name: decodeString(encodeText(entry.name), 'latin1') }));
    return keyed.sort(byName).map(({ entry }) => entry);
  }
}

keepLayout([new SortedEntries(''), new Dirent('', '', 0)]);

function byName(left: { name: string }, right: { name: string }): number {
  return left.name < right.name ? -1 : 1;
}

function* listSorted(state: FileState, path: string): Task<Dirent[]> {
  const { subvolume, id } = yield* resolveDirectory(state, path);
  const entries = new SortedEntries(path);
  yield* listInto(entries, subvolume.tree, id);
  return entries.sorted();
}

/** The entries of the directory at a path. */
export function* readdir(context: Context, given: Path, givenOptions?: AnyOptions | string | null): Task<unknown[]> {
  const { encoding, recursive, withFileTypes } = toEncodingOptions(givenOptions);
  const encode = nameEncoder(encoding);
  const results: unknown[][] = [];
  const unvisited = [{ path: toPath(given), prefix: '' }];
  for (const { path, prefix } of unvisited) {
    const entries = yield* inspectAt(context, 'scandir', path, listSorted);
    for (const entry of recursive ? entries : []) {
      // As in Node 20, symlinks to directories are followed only where plain names are given.
      if (!entry.isDirectory() && (withFileTypes || !entry.isSymbolicLink())) continue;
      const child = join(path, entry.name);
      if (entry.isDirectory() || (yield* inspectAt(context, 'stat', child, leadsToDirectory))) {
        unvisited.push({ path: child, prefix: `${prefix}${entry.name}/` });
      }
    }
    if (withFileTypes && encode !== asText) {
      for (const entry of entries) (entry as Dirent<unknown>).name = encode(entry.name);
    }
    results.push(withFileTypes ? entries : entries.map(({ name }) => encode(prefix + name)));
  }
  return results.length === 1 ? results[0] : results.flat();
}

/** The directory that `opendir` gives a `Dir` for. */
export function* openDirectory(context: Context, path: Path, options?: AnyOptions): Task<OpenDirectory> {
  const { encoding, recursive, bufferSize = 256 } = toEncodingOptions(options);
  const encode = nameEncoder(encoding);
  const batchSize = toInteger(bufferSize, 'bufferSize', 1, 2 ** 32 - 1);
  return yield* OpenDirectory.open(context, toPath(path), { batchSize, encode, recursive: Boolean(recursive) });
}
