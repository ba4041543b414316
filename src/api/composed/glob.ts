import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import { type Path, toBoolean, toOptions, toPath, toText, wrongType } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import type { Search } from '../glob/search.js';
import type { Dirent } from '../handles/dirent.js';

/** How to search by patterns. `Found` is what `exclude` is given. @public */
export interface GlobOptions<Found = string | Dirent> {
  /** Where relative patterns start: `/` by default. */
  cwd?: Path;
  /** Patterns or a function that pick what to leave out, with all that lies below it. */
  exclude?: readonly string[] | ((found: Found) => boolean);
  /** Lets `**` go through symlinks to directories, unless they lead in a circle. */
  followSymlinks?: boolean;
  /** Gives `Dirent`s in place of paths. */
  withFileTypes?: boolean;
}

/** The call that finds files by patterns. @public */
export interface GlobCalls {
  /** The paths that match. A pattern may have `*`, `?`, `[…]`, `**`, `{…}`, and groups such as `+(a|b)`. */
  glob(
    pattern: string | readonly string[],
    options?: GlobOptions<string> & { withFileTypes?: false },
  ): AsyncGenerator<string, undefined>;
  /** The same, with their kinds. */
  glob(
    pattern: string | readonly string[],
    options: GlobOptions<Dirent> & { withFileTypes: true },
  ): AsyncGenerator<Dirent, undefined>;
  /** Either, as the options say. */
  glob(pattern: string | readonly string[], options: GlobOptions): AsyncGenerator<string | Dirent, undefined>;
}

/** The code behind `glob`, and behind the patterns of `watch`. */
export const globbing = new OnDemand(() => import('../glob/index.js'));

function toPatterns(given: unknown, name: string): string[] {
  return (Array.isArray(given) ? given : [given]).map((pattern) => toText(pattern, name));
}

function* startSearch(backend: Backend, pattern: unknown, given: GlobOptions | undefined): Task<Search> {
  const { cwd = '.', exclude = [], followSymlinks, withFileTypes } = toOptions(given);
  if (typeof exclude !== 'function' && !Array.isArray(exclude))
    throw wrongType('exclude', 'a function or an array', exclude);
  const request = {
    patterns: toPatterns(pattern, 'pattern'),
    cwd: toPath(cwd, 'cwd'),
    exclude: typeof exclude === 'function' ? exclude : toPatterns(exclude, 'exclude'),
    followSymlinks: toBoolean(followSymlinks, 'followSymlinks'),
    withFileTypes: Boolean(withFileTypes),
  };
  return new (yield* globbing).Search(backend, request);
}

/** See {@link GlobCalls.glob}. */
export async function* glob(
  backend: Backend,
  pattern: unknown,
  options?: GlobOptions,
): AsyncGenerator<unknown, undefined> {
  const search = await backend.scheduler.run(startSearch(backend, pattern, options));
  for (let found; (found = await backend.scheduler.run(search.next()));) yield* found;
}

/** All that `glob` finds. */
export function* globAll(backend: Backend, pattern: unknown, options?: GlobOptions): Task<unknown[]> {
  const search = yield* startSearch(backend, pattern, options);
  const batches = [];
  for (let found; (found = yield* search.next());) batches.push(found);
  return batches.flat();
}
