import type { Task } from '../../task/task.js';
import type { Bytes, TextEncoding } from '../arguments/encodings.js';
import { type Path, toPath } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { Dir } from './dir.js';
import type { Dirent } from '../handles/dirent.js';
import type { ListingOptions } from '../calls/listing.js';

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

/** See {@link ListingCalls.opendir}. */
export function* opendir(backend: Backend, path: Path, options?: ListingOptions<unknown>): Task<Dir<unknown>> {
  return new Dir(backend, yield* backend.perform('opendir', [path, options]), toPath(path));
}
