import { hasCode } from '../../base/errors.js';
import { entryTypeOf } from '../../format/dir-item.js';
import { orElse, type Task } from '../../task/task.js';
import { absolute, dirname, join } from '../arguments/path-text.js';
import type { Backend } from '../backend/backend.js';
import { Dirent } from '../handles/dirent.js';
import type { BigIntStats, Stats } from '../handles/stats.js';
import { allows, ANY_DEPTH, matchesPath, parsePatterns, type Pattern, type Step } from './pattern.js';

/** The checked arguments of `glob`. */
export interface SearchRequest {
  readonly patterns: readonly string[];
  readonly cwd: string;
  readonly exclude: readonly string[] | ((found: string | Dirent) => boolean);
  readonly followSymlinks: boolean;
  readonly withFileTypes: boolean;
}

/** How far one pattern has come. */
interface Progress {
  readonly steps: readonly Step[];
  readonly index: number;
  /** Whether the pattern spells this path's name out. Then it goes on below it, even if that is a symlink. */
  readonly isNamed: boolean;
}

/** A path to look below, and the patterns that have led there. */
interface Visit {
  readonly path: string;
  readonly entry: Dirent;
  readonly progress: Progress[];
}

const NOT_THERE = ['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG', 'EACCES'];

/** A search passes over what it cannot reach, but not over damage. */
function unlessUnreachable(error: unknown): undefined {
  if (!NOT_THERE.some((code) => hasCode(error, code))) throw error;
}

/** How a pattern goes on to a name, if it may. */
function advance({ steps, index }: Progress, name: string): Progress[] {
  const step = steps[index];
  if (!allows(step, name) || (name === '..' && step !== name)) return [];
  const onward = { steps, index: index + 1, isNamed: typeof step === 'string' && steps[index - 1] !== ANY_DEPTH };
  if (step !== ANY_DEPTH) return [onward];
  return [{ steps, index, isNamed: false }, ...(index === steps.length - 1 ? [onward] : [])];
}

/** One run of `glob`, a directory at a time. It is made of other calls, so `exclude` runs with no lock held. */
export class Search {
  private unvisited: Visit[] | undefined = undefined;
  private readonly seen = new Set<string>();
  private readonly excluded: Pattern[];
  private found: (string | Dirent)[] = [];

  constructor(
    private readonly backend: Backend,
    private readonly request: SearchRequest,
  ) {
    const { exclude, cwd } = request;
    const top = absolute(cwd).split('/').filter(Boolean);
    const anchor = ({ isAbsolute, steps }: Pattern): Pattern => {
      const climbs = steps.findIndex((step) => step !== '..');
      const above = isAbsolute ? [] : top.slice(0, Math.max(0, top.length - Math.max(climbs, 0)));
      return { isAbsolute: true, steps: [...above, ...steps.slice(Math.max(climbs, 0))] };
    };
    this.excluded = typeof exclude === 'function' ? [] : exclude.flatMap(parsePatterns).map(anchor);
  }

  /** Some more of what matches, or nothing at the end. */
  *next(): Task<(string | Dirent)[] | undefined> {
    const unvisited = (this.unvisited ??= yield* this.starts());
    for (let visit; this.found.length === 0 && (visit = unvisited.pop());) {
      for (const below of (yield* this.explore(visit)).reverse()) unvisited.push(below);
    }
    const { found } = this;
    this.found = [];
    return found.length > 0 ? found : undefined;
  }

  private *starts(): Task<Visit[]> {
    // As in Node, dots alone match nothing.
    const patterns = this.request.patterns
      .flatMap(parsePatterns)
      .filter(({ isAbsolute, steps }) => isAbsolute || steps.some((step) => step !== '..' && step !== ''));
    const visits: Visit[] = [];
    for (const path of ['/', '.']) {
      const own = patterns.filter(({ isAbsolute }) => isAbsolute === (path === '/'));
      const entry = own.length > 0 ? yield* this.entryAt(path) : undefined;
      if (entry) visits.push({ path, entry, progress: own.map(({ steps }) => ({ steps, index: 0, isNamed: true })) });
    }
    return visits;
  }

  /** Notes whether a path matches, and gives the paths below it that may. */
  private *explore({ path, entry, progress }: Visit): Task<Visit[]> {
    const isFollowed = entry.isSymbolicLink() && this.request.followSymlinks;
    const isDirectory = isFollowed ? (yield* this.stat('stat', path))?.isDirectory() : entry.isDirectory();
    const isCircle = isFollowed && isDirectory && (yield* this.leadsBack(path));
    const pending: Progress[] = [];
    for (const state of progress) {
      const { steps, index, isNamed } = state;
      if (index < steps.length && !isDirectory && !isNamed) continue;
      if (steps[index] === '' && !isDirectory && (isFollowed || !entry.isSymbolicLink())) continue;
      if (index === steps.length || steps[index] === '') this.add(path, entry);
      else if (pending.some((other) => other.steps === steps && other.index === index)) continue;
      else if (!isCircle || isNamed) pending.push(state);
      // `**` may stand for no directory at all.
      if (steps[index] === ANY_DEPTH) progress.push({ steps, index: index + 1, isNamed });
    }
    const needsListing = pending.some(({ steps, index }) => typeof steps[index] !== 'string');
    const entries = new Map((needsListing ? yield* this.list(path) : []).map((listed) => [listed.name, listed]));
    for (const { steps, index } of pending) {
      const name = steps[index];
      const named = typeof name === 'string' && !entries.has(name) && (yield* this.entryAt(join(path, name)));
      if (named) entries.set(name, named);
    }
    yield* this.backend.scheduler.outsideBlockingCalls();
    const isAnyDepth = pending.some(({ steps, index }) => steps[index] === ANY_DEPTH);
    const visits: Visit[] = [];
    for (const [name, below] of entries) {
      const visit = {
        path: join(path, name),
        entry: below,
        progress: pending.flatMap((state) => advance(state, name)),
      };
      if (visit.progress.length === 0 || this.isExcluded(visit, isAnyDepth)) continue;
      // To exclude `a/**` keeps a search out of `a`, but lets `*` find it.
      if (!this.matchesExcluded(visit.path, true)) visits.push(visit);
      else if (visit.progress.some(({ steps, index }) => index === steps.length && steps[index - 1] !== ANY_DEPTH))
        this.add(visit.path, below);
    }
    return visits;
  }

  /** Whether a symlink leads to a directory that the search has come through. */
  private *leadsBack(link: string): Task<boolean> {
    const target = yield* this.realPath(link);
    for (let above = dirname(this.full(link)); ; above = dirname(above)) {
      if ((yield* this.realPath(above)) === target) return true;
      if (above === '/' || above === absolute(this.request.cwd)) return false;
    }
  }

  /** As in Node, a function is asked about the name alone too, where `**` has led to it. */
  private isExcluded({ path, entry }: Visit, isAnyDepth: boolean): boolean {
    const { exclude, withFileTypes } = this.request;
    if (typeof exclude !== 'function') return this.matchesExcluded(path, false);
    return withFileTypes ? exclude(entry) : exclude(path) || (isAnyDepth && entry.name !== path && exclude(entry.name));
  }

  private matchesExcluded(path: string, orInside: boolean): boolean {
    return this.excluded.some((pattern) => matchesPath(pattern, this.full(path), orInside));
  }

  private add(path: string, entry: Dirent): void {
    if (this.seen.has(path)) return;
    this.seen.add(path);
    if (!path.startsWith('/')) entry.parentPath = join(this.request.cwd, `${path}/..`);
    this.found.push(this.request.withFileTypes ? entry : path);
  }

  private full(path: string): string {
    return absolute(path.startsWith('/') ? path : `${this.request.cwd}/${path}`);
  }

  private *list(path: string): Task<Dirent[]> {
    const listing = this.backend.perform('readdir', [this.full(path), { withFileTypes: true }]);
    return ((yield* orElse(listing, unlessUnreachable)) ?? []) as Dirent[];
  }

  private *entryAt(path: string): Task<Dirent | undefined> {
    const stats = yield* this.stat(path === '.' ? 'stat' : 'lstat', path);
    const full = this.full(path);
    return stats && new Dirent(full.slice(full.lastIndexOf('/') + 1), dirname(full), entryTypeOf(Number(stats.mode)));
  }

  private stat(call: 'stat' | 'lstat', path: string): Task<Stats | BigIntStats | undefined> {
    return orElse(this.backend.perform(call, [this.full(path), { throwIfNoEntry: false }]), unlessUnreachable);
  }

  private realPath(path: string): Task<unknown> {
    return orElse(this.backend.perform('realpath', [this.full(path)]), unlessUnreachable);
  }
}
