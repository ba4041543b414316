// `cp -a` within a volume. `Files.cp` follows Node, which keeps neither owners, xattrs nor hard links.

import type { ImportOptions } from '../api/images/archives.js';
import type { Files } from '../api/files.js';
import type { BigIntStats } from '../api/handles/stats.js';
import { BtrfsError, hasCode, throwIfAborted } from '../base/errors.js';
import { ACCESS_ACL, DEFAULT_ACL } from '../format/acl.js';
import { fromStatDevice, splitDevice } from '../format/device-number.js';
import { joinPath } from '../jobs/archive/entry.js';

const ACLS = [ACCESS_ACL, DEFAULT_ACL];

function identityOf({ dev, ino }: BigIntStats): string {
  return `${dev} ${ino}`;
}

function unless(code: string): (error: unknown) => undefined {
  return (error) => {
    if (!hasCode(error, code)) throw error;
  };
}

/** Copies trees, sharing their data. Files replace what is in their way, and directories merge. */
export class InsideCopier {
  /** Where each file with several names was copied to, by its identity. */
  private readonly copies = new Map<string, string>();
  /** The reverse, since a later source of the same name replaces a copy. */
  private readonly originals = new Map<string, string>();

  constructor(
    private readonly files: Files,
    private readonly options: Pick<ImportOptions, 'owner' | 'signal'>,
  ) {}

  /** @param top - The identity of the directory that this tree is being copied to. */
  async copy(source: string, target: string, top?: string): Promise<void> {
    const { files } = this;
    throwIfAborted(this.options.signal);
    const stats = await files.lstat(source, { bigint: true });
    const existing = await files.lstat(target, { bigint: true }).catch(unless('ENOENT'));
    if ([top, existing && identityOf(existing)].includes(identityOf(stats))) {
      throw new BtrfsError('EINVAL', `'${source}' cannot be copied onto or into itself`);
    }
    if (existing && existing.isDirectory() !== stats.isDirectory()) {
      const code = stats.isDirectory() ? 'ENOTDIR' : 'EISDIR';
      throw new BtrfsError(code, `only one of '${source}' and '${target}' is a directory`);
    }
    if (stats.isDirectory()) {
      if (!existing) await files.mkdir(target);
      top ??= identityOf(await files.lstat(target, { bigint: true }));
      for (const name of await files.readdir(source))
        await this.copy(joinPath(source, name), joinPath(target, name), top);
    } else {
      if (existing) await files.unlink(target);
      this.copies.delete(this.originals.get(target) ?? '');
      if (await this.link(stats, target)) return;
      if (stats.isFile()) await files.copyFile(source, target);
      else if (stats.isSymbolicLink()) await files.symlink(await files.readlink(source), target);
      else await files.mknod(target, Number(stats.mode), splitDevice(fromStatDevice(Number(stats.rdev))));
    }
    await this.describe(source, target, stats);
  }

  /** Makes `target` a further name of an earlier copy, if there is one in its subvolume. */
  private async link(stats: BigIntStats, target: string): Promise<boolean> {
    if (stats.nlink < 2n) return false;
    const first = this.copies.get(identityOf(stats));
    if (first !== undefined && (await this.files.link(first, target).then(() => true, unless('EXDEV')))) return true;
    this.copies.set(identityOf(stats), target);
    this.originals.set(target, identityOf(stats));
    return false;
  }

  /** The owner goes first, since a change of it takes set-id bits and capabilities away. */
  private async describe(source: string, target: string, stats: BigIntStats): Promise<void> {
    const { files } = this;
    const { uid, gid } = this.options.owner ?? stats;
    await files.lchown(target, Number(uid), Number(gid));
    // The new directory's default ACL must not open up the copy.
    for (const name of await files.llistxattr(target)) if (ACLS.includes(name)) await files.lremovexattr(target, name);
    for (const name of await files.llistxattr(source)) {
      await files.lsetxattr(target, name, await files.lgetxattr(source, name));
    }
    if (!stats.isSymbolicLink()) await files.chmod(target, Number(stats.mode));
    await files.lutimes(target, stats.atimeNs, stats.mtimeNs);
  }
}
