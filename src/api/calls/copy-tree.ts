// `cp`, made of the other public calls, so that the caller's filter runs with no lock held.

import { BtrfsError, hasCode } from '../../base/errors.js';
import { ACCESS_ACL, decodeAcl, modeWithoutAcl } from '../../format/acl.js';
import { type Path, toBoolean, toInteger, toOptions, toPath, wrongType } from '../arguments/values.js';
import type { Files } from '../files.js';
import { absolute, dirname, join, startsWithPath } from '../arguments/path-text.js';
import type { BigIntStats } from '../handles/stats.js';

/** How `cp` copies. @public */
export interface CopyOptions {
  /** Copies directories with all that they hold. */
  recursive?: boolean;
  /** Replaces files that exist: true by default. */
  force?: boolean;
  /** Without `force`, a file that exists is an error and is not passed over. */
  errorOnExist?: boolean;
  /** Copies what symlinks lead to. */
  dereference?: boolean;
  /** Keeps relative symlink targets as they are. By default they are made absolute, as in Node. */
  verbatimSymlinks?: boolean;
  /** Gives copied files the times of their sources. */
  preserveTimestamps?: boolean;
  /** The mode for `copyFile`. */
  mode?: number;
  /** Tells whether to copy a path. */
  filter?(source: string, target: string): boolean | Promise<boolean>;
}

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

function isSame(left: BigIntStats, right: BigIntStats | undefined): boolean {
  return left.ino === right?.ino && left.dev === right.dev;
}

function unlessMissing(error: unknown): undefined {
  if (!hasCode(error, 'ENOENT')) throw error;
}

class TreeCopy {
  constructor(
    private readonly files: Files,
    private readonly options: CopyOptions,
  ) {}

  async run(source: string, target: string): Promise<void> {
    const pair = await this.examine(source, target);
    if (!pair) return;
    const sourceParent = absolute(dirname(source));
    for (let above = absolute(dirname(target)); above !== '/' && above !== sourceParent; above = dirname(above)) {
      const stats = await this.files.stat(above, { bigint: true }).catch(unlessMissing);
      if (!stats) break;
      if (isSame(pair.stats, stats)) throw intoItself(source, target);
    }
    if (!(await this.files.stat(dirname(target)).catch(unlessMissing))) {
      await this.files.mkdir(dirname(target), { recursive: true });
    }
    await this.copy(pair);
  }

  /** Checks that one path may be copied to another. Gives nothing if the filter leaves it out. */
  private async examine(source: string, target: string): Promise<Pair | undefined> {
    const { options, files } = this;
    if (options.filter && !(await options.filter(source, target))) return undefined;
    const stat = options.dereference ? files.stat : files.lstat;
    const stats = await stat(source, { bigint: true });
    const existing = await stat(target, { bigint: true }).catch(unlessMissing);
    if (isSame(stats, existing)) throw intoItself(source, target);
    if (existing && stats.isDirectory() !== existing.isDirectory()) {
      const code = stats.isDirectory() ? 'ERR_FS_CP_DIR_TO_NON_DIR' : 'ERR_FS_CP_NON_DIR_TO_DIR';
      throw refusal(code, `only one of '${source}' and '${target}' is a directory`, target);
    }
    if (stats.isDirectory() && startsWithPath(target, source)) throw intoItself(source, target);
    return { source, target, stats, existing };
  }

  private copy(pair: Pair): Promise<void> {
    const { source, target, stats } = pair;
    if (stats.isDirectory()) return this.copyDirectory(pair);
    if (stats.isSymbolicLink()) return this.copySymlink(pair);
    if (stats.isSocket()) throw refusal('ERR_FS_CP_SOCKET', `the socket '${source}' cannot be copied`, target);
    if (stats.isFIFO()) throw refusal('ERR_FS_CP_FIFO_PIPE', `the FIFO '${source}' cannot be copied`, target);
    return this.copyFile(pair);
  }

  private async copyDirectory({ source, target, stats, existing }: Pair): Promise<void> {
    const { files } = this;
    if (!this.options.recursive) throw refusal('ERR_FS_EISDIR', `'${source}' is a directory: set recursive`, source);
    if (!existing) await files.mkdir(target);
    for await (const { name } of await files.opendir(source)) {
      const pair = await this.examine(join(source, name), join(target, name));
      if (pair) await this.copy(pair);
    }
    if (existing) return;
    const mode = Number(stats.mode);
    const hasAcl = (await files.listxattr(source)).includes(ACCESS_ACL);
    await files.chmod(
      target,
      hasAcl ? modeWithoutAcl(mode, decodeAcl(await files.getxattr(source, ACCESS_ACL))) : mode,
    );
  }

  private async copyFile({ source, target, stats, existing }: Pair): Promise<void> {
    const { files, options } = this;
    if (existing && options.force === false) {
      if (options.errorOnExist) throw refusal('ERR_FS_CP_EEXIST', `'${target}' exists`, target);
      return;
    }
    // It cannot be opened, and finding that out must not cost the target.
    if (!stats.isFile()) throw refusal('ENXIO', 'a device node cannot be copied: make one with mknod', source);
    if (existing) await files.unlink(target);
    await files.copyFile(source, target, options.mode);
    if (options.preserveTimestamps) await files.utimes(target, stats.atimeNs, stats.mtimeNs);
  }

  private async copySymlink({ source, target, existing }: Pair): Promise<void> {
    const { files } = this;
    const anchored = (link: string, text: string): string =>
      text.startsWith('/') ? text : absolute(`${dirname(link)}/${text}`);
    const stored = await files.readlink(source);
    const text = this.options.verbatimSymlinks ? stored : anchored(source, stored);
    if (existing?.isSymbolicLink()) {
      const old = anchored(target, await files.readlink(target));
      if (startsWithPath(old, text)) throw intoItself(text, old);
      if ((await files.stat(source)).isDirectory() && startsWithPath(text, old)) {
        throw refusal('ERR_FS_CP_SYMLINK_TO_SUBDIRECTORY', `'${old}' cannot be replaced by '${text}'`, target);
      }
      await files.unlink(target);
    }
    await files.symlink(text, target);
  }
}

export async function copyTree(files: Files, source: Path, target: Path, given?: CopyOptions): Promise<void> {
  const options = toOptions(given);
  for (const name of SWITCHES) toBoolean(options[name], name);
  toInteger(options.mode ?? 0, 'mode', 0, 7);
  if (options.filter !== undefined && typeof options.filter !== 'function') {
    throw wrongType('filter', 'a function', options.filter);
  }
  if (options.dereference && options.verbatimSymlinks) {
    throw new BtrfsError('ERR_INCOMPATIBLE_OPTION_PAIR', 'dereference and verbatimSymlinks exclude each other');
  }
  await new TreeCopy(files, options).run(toPath(source, 'src'), toPath(target, 'dest'));
}
