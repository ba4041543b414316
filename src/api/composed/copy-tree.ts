// `cp`, made of the other calls, so that the caller's filter runs with no lock held.

import { BtrfsError } from '../../base/errors.js';
import { ACCESS_ACL, decodeAcl, modeWithoutAcl } from '../../format/acl.js';
import { awaited } from '../../task/future.js';
import { currentFiber } from '../../task/scheduler.js';
import { orElse, type Task } from '../../task/task.js';
import { absolute, dirname, join, startsWithPath } from '../arguments/path-text.js';
import { type Path, toBoolean, toInteger, toOptions, toPath, wrongType } from '../arguments/values.js';
import type { Backend } from '../backend/backend.js';
import { unlessMissing } from '../context.js';
import type { BigIntStats } from '../handles/stats.js';
import type { CopyOptions } from '../calls/copying.js';

/** One thing to copy, and what is in its way. */
interface Pair {
  readonly source: string;
  readonly target: string;
  readonly stats: BigIntStats;
  readonly existing: BigIntStats | undefined;
}

const SWITCHES = [
  'recursive',
  'force',
  'errorOnExist',
  'dereference',
  'verbatimSymlinks',
  'preserveTimestamps',
] as const;

function refusal(code: string, reason: string, path: string): BtrfsError {
  return new BtrfsError(code, reason, { syscall: 'cp', path });
}

function intoItself(source: string, target: string): BtrfsError {
  return refusal('ERR_FS_CP_EINVAL', `'${source}' cannot be copied onto or into itself, at '${target}'`, target);
}

function inTheWay(target: string): BtrfsError {
  return refusal('ERR_FS_CP_EEXIST', `'${target}' exists`, target);
}

function isSame(left: BigIntStats, right: BigIntStats | undefined): boolean {
  return left.ino === right?.ino && left.dev === right.dev;
}

class TreeCopy {
  constructor(
    private readonly backend: Backend,
    private readonly options: CopyOptions,
  ) {}

  *run(source: string, target: string): Task<void> {
    const pair = yield* this.examine(source, target);
    if (!pair) return;
    const sourceParent = absolute(dirname(source));
    for (let above = absolute(dirname(target)); above !== '/' && above !== sourceParent; above = dirname(above)) {
      const stats = yield* orElse(this.exactly('stat', above), unlessMissing);
      if (!stats) break;
      if (isSame(pair.stats, stats)) throw intoItself(source, target);
    }
    if (!(yield* orElse(this.backend.perform('stat', [dirname(target)]), unlessMissing))) {
      yield* this.backend.perform('mkdir', [dirname(target), { recursive: true }]);
    }
    yield* this.copy(pair);
  }

  private exactly(look: 'stat' | 'lstat', path: string): Task<BigIntStats> {
    return this.backend.perform(look, [path, { bigint: true }]) as Task<BigIntStats>;
  }

  private *passesFilter(source: string, target: string): Task<boolean> {
    if (!this.options.filter) return true;
    yield* this.backend.scheduler.outsideBlockingCalls();
    const verdict = this.options.filter(source, target);
    if (typeof (verdict as Partial<Promise<boolean>> | undefined)?.then !== 'function') return Boolean(verdict);
    if (!currentFiber().isBlocking) return yield* awaited(verdict);
    throw new BtrfsError('ERR_INVALID_RETURN_VALUE', 'the filter of a blocking call cannot give a promise');
  }

  /** Checks that one path may be copied to another. Gives nothing if the filter leaves it out. */
  private *examine(source: string, target: string): Task<Pair | undefined> {
    if (!(yield* this.passesFilter(source, target))) return undefined;
    const look = this.options.dereference ? 'stat' : 'lstat';
    const stats = yield* this.exactly(look, source);
    const existing = yield* orElse(this.exactly(look, target), unlessMissing);
    if (isSame(stats, existing)) throw intoItself(source, target);
    if (existing && stats.isDirectory() !== existing.isDirectory()) {
      const code = stats.isDirectory() ? 'ERR_FS_CP_DIR_TO_NON_DIR' : 'ERR_FS_CP_NON_DIR_TO_DIR';
      throw refusal(code, `only one of '${source}' and '${target}' is a directory`, target);
    }
    if (stats.isDirectory() && startsWithPath(target, source)) throw intoItself(source, target);
    return { source, target, stats, existing };
  }

  private copy(pair: Pair): Task<void> {
    const { source, target, stats } = pair;
    if (stats.isDirectory()) return this.copyDirectory(pair);
    if (stats.isSymbolicLink()) return this.copySymlink(pair);
    if (stats.isSocket()) throw refusal('ERR_FS_CP_SOCKET', `the socket '${source}' cannot be copied`, target);
    if (stats.isFIFO()) throw refusal('ERR_FS_CP_FIFO_PIPE', `the FIFO '${source}' cannot be copied`, target);
    return this.copyFile(pair);
  }

  private *copyDirectory({ source, target, stats, existing }: Pair): Task<void> {
    const { backend } = this;
    if (!this.options.recursive) throw refusal('ERR_FS_EISDIR', `'${source}' is a directory: set recursive`, source);
    if (existing && this.options.force === false && this.options.errorOnExist) throw inTheWay(target);
    if (!existing) yield* backend.perform('mkdir', [target]);
    const directory = yield* backend.perform('opendir', [source]);
    try {
      for (let entry; (entry = yield* backend.perform('readEntry', [directory]));) {
        const name = entry.name as string;
        const pair = yield* this.examine(join(source, name), join(target, name));
        if (pair) yield* this.copy(pair);
      }
    } finally {
      yield* backend.perform('closedir', [directory]);
    }
    if (existing) return;
    const mode = Number(stats.mode);
    const hasAcl = (yield* backend.perform('listxattr', [source])).includes(ACCESS_ACL);
    const acl = hasAcl && decodeAcl(yield* backend.perform('getxattr', [source, ACCESS_ACL]));
    yield* backend.perform('chmod', [target, acl ? modeWithoutAcl(mode, acl) : mode]);
  }

  private *copyFile({ source, target, stats, existing }: Pair): Task<void> {
    const { backend, options } = this;
    if (existing && options.force === false) {
      if (options.errorOnExist) throw inTheWay(target);
      return;
    }
    // It cannot be opened, and finding that out must not cost the target.
    if (!stats.isFile()) throw refusal('ENXIO', 'a device node cannot be copied: make one with mknod', source);
    if (existing) yield* backend.perform('unlink', [target]);
    yield* backend.perform('copyFile', [source, target, options.mode]);
    if (options.preserveTimestamps) yield* backend.perform('utimes', [target, stats.atimeNs, stats.mtimeNs]);
  }

  private *copySymlink({ source, target, existing }: Pair): Task<void> {
    const { backend } = this;
    const anchored = (link: string, text: string): string =>
      text.startsWith('/') ? text : absolute(`${dirname(link)}/${text}`);
    const stored = (yield* backend.perform('readlink', [source])) as string;
    const text = this.options.verbatimSymlinks ? stored : anchored(source, stored);
    if (existing?.isSymbolicLink()) {
      const old = anchored(target, (yield* backend.perform('readlink', [target])) as string);
      if (startsWithPath(old, text)) throw intoItself(text, old);
      if ((yield* this.exactly('stat', source)).isDirectory() && startsWithPath(text, old)) {
        throw refusal('ERR_FS_CP_SYMLINK_TO_SUBDIRECTORY', `'${old}' cannot be replaced by '${text}'`, target);
      }
      yield* backend.perform('unlink', [target]);
    }
    yield* backend.perform('symlink', [text, target]);
  }
}

/** Does all of `cp`. */
export function* copyTree(backend: Backend, source: Path, target: Path, given?: CopyOptions): Task<void> {
  const options = toOptions(given);
  for (const name of SWITCHES) toBoolean(options[name], name);
  toInteger(options.mode ?? 0, 'mode', 0, 7);
  if (options.filter !== undefined && typeof options.filter !== 'function') {
    throw wrongType('filter', 'a function', options.filter);
  }
  if (options.dereference && options.verbatimSymlinks) {
    throw new BtrfsError('ERR_INCOMPATIBLE_OPTION_PAIR', 'dereference and verbatimSymlinks exclude each other');
  }
  yield* new TreeCopy(backend, options).run(toPath(source, 'src'), toPath(target, 'dest'));
}
