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
    const patterns = this.request.patterns.flatMap(parsePatterns);
    const visits: Visit[] = [];
    for (const path of ['/', '.']) {
      const own = patterns.filter(({ isAbsolute }) => isAbsolute === (path === '/'));
      const entry = own.length > 0 ? yield* this.entryAt(path) : undefined;
      if (entry) visits.push({ path, entry, progress: own.map(({ steps }) => ({ steps, index: 0 })) });
    }
    return visits;
  }

  /** Notes whether a path matches, and gives the paths below it that may. */
  private *explore({ path, entry, progress }: Visit): Task<Visit[]> {
    const isLinkedDirectory = entry.isSymbolicLink() && (yield* this.leadsToDirectory(path, progress));
    const isDirectory = entry.isDirectory() || isLinkedDirectory;
    const pending: Progress[] = [];
    for (const { steps, index } of progress) {
      if (index === steps.length || (steps[index] === '' && isDirectory)) this.add(path, entry);
      else if (!isDirectory || pending.some((other) => other.steps === steps && other.index === index)) continue;
      else pending.push({ steps, index });
      // `**` may stand for no directory at all.
      if (steps[index] === ANY_DEPTH) progress.push({ steps, index: index + 1 });
    }
    const needsListing = pending.some(({ steps, index }) => typeof steps[index] !== 'string');
    const entries = new Map((needsListing ? yield* this.list(path) : []).map((listed) => [listed.name, listed]));
    for (const { steps, index } of pending) {
      const name = steps[index];
      const named = typeof name === 'string' && !entries.has(name) && (yield* this.entryAt(join(path, name)));
      if (named) entries.set(name, named);
    }
    yield* this.backend.scheduler.outsideBlockingCalls();
    const visits: Visit[] = [];
    for (const [name, below] of entries) {
      const visit = { path: join(path, name), entry: below, progress: [] };
      for (const step of pending) yield* this.advance(step, name, visit);
      if (visit.progress.length > 0 && !this.isExcluded(visit)) visits.push(visit);
    }
    return visits;
  }

  /** Lets a pattern go on to a name, if it may. */
  private *advance({ steps, index }: Progress, name: string, { path, entry, progress }: Visit): Task<void> {
    if (!allows(steps[index], name) || (name === '..' && steps[index] !== name)) return;
    if (steps[index] !== ANY_DEPTH) progress.push({ steps, index: index + 1 });
    else if (entry.isDirectory() || (entry.isSymbolicLink() && (yield* this.mayFollow(path))))
      progress.push({ steps, index });
    else if (index === steps.length - 1) progress.push({ steps, index: index + 1 });
  }

  private *mayFollow(link: string): Task<boolean> {
    if (!this.request.followSymlinks || !(yield* this.stat('stat', link))?.isDirectory()) return false;
    const target = yield* this.realPath(link);
    for (let above = dirname(this.full(link)); ; above = dirname(above)) {
      if ((yield* this.realPath(above)) === target) return false;
      if (above === '/' || above === absolute(this.request.cwd)) return true;
    }
  }

  private *leadsToDirectory(link: string, progress: readonly Progress[]): Task<boolean> {
    if (progress.every(({ steps, index }) => index === steps.length)) return false;
    return (yield* this.stat('stat', link))?.isDirectory() ?? false;
  }

  private isExcluded({ path, entry }: Visit): boolean {
    const { exclude, withFileTypes } = this.request;
    if (typeof exclude === 'function') return exclude(withFileTypes ? entry : path);
    return this.excluded.some((pattern) => matchesPath(pattern, this.full(path), entry.isDirectory()));
  }

  private add(path: string, entry: Dirent): void {
    if (this.seen.has(path)) return;
    this.seen.add(path);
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
