import { allocateBytes } from '#platform';
import { MiB } from '../../base/size.js';
import { setMode } from '../../files/inode/attributes.js';
import { type SharedRange, Unshareable } from '../../files/data/reflink.js';
import type { Inode } from '../../files/inode/inode.js';
import { cloneFile, openExisting } from '../../files/directory/open.js';
import { resolveInode } from '../../files/path/walk.js';
import type { Writer } from '../../files/state.js';
import { modeOfCopy } from '../../files/inode/xattrs.js';
import { type RareJobs, rareJobs } from '../../jobs/on-demand.js';
import { type Path, toInteger, toOptions, toPath } from '../arguments/values.js';
import { withOpenFile } from './contents.js';
import { call, changeBetween, type Context } from '../context.js';
import type { CopyOptions } from './copy-tree.js';
import type { Files } from '../files.js';
import { constants, type OpenFlags, READING, REPLACING, toOpenFlags } from '../arguments/open-flags.js';

/** The calls that copy files, or let them share their data. @public */
export interface CopyCalls {
  /**
   * Copies a file by reflink, and byte by byte only between a file with checksums and one without. `mode` takes
   * `COPYFILE_EXCL`, and `COPYFILE_FICLONE_FORCE` to refuse the second way.
   */
  copyFile(source: Path, target: Path, mode?: number): Promise<void>;
  /** Copies a file or, with `recursive`, a tree, as `copyFile` does. */
  cp(source: Path, target: Path, options?: CopyOptions): Promise<void>;
  /** Makes or replaces `target` with the data of `source`, shared. With a range, `target` must exist and keeps the rest. */
  reflink(source: Path, target: Path, range?: SharedRange): Promise<void>;
  /**
   * Shares a range (by default all of `source`) if its bytes are equal. Gives how many are now shared, or 0. `target`
   * may lie in a read-only subvolume, but while a send reads that, the call fails with `EAGAIN`.
   */
  dedupe(source: Path, target: Path, range?: SharedRange): Promise<number>;
}

const CREATING = toOpenFlags('wx');
const WHOLE_FILE: SharedRange = { sourceOffset: 0, targetOffset: 0, length: 0 };

function toRange(given: SharedRange): SharedRange {
  const { sourceOffset, targetOffset, length } = toOptions(given);
  return {
    sourceOffset: toInteger(sourceOffset, 'sourceOffset'),
    targetOffset: toInteger(targetOffset, 'targetOffset'),
    length: toInteger(length, 'length'),
  };
}

function betweenFiles<T>(
  choose: (jobs: RareJobs) => (writer: Writer, source: Inode, target: Inode, range: SharedRange) => Promise<T>,
  given: SharedRange,
): (writer: Writer, sourcePath: string, targetPath: string) => Promise<T> {
  const range = toRange(given);
  return async (writer, sourcePath, targetPath) => {
    const source = await resolveInode(writer.state, sourcePath);
    const target = await resolveInode(writer.state, targetPath);
    return choose(await rareJobs())(writer, source, target.is(source) ? source : target, range);
  };
}

async function reflinkWhole(writer: Writer, sourcePath: string, targetPath: string): Promise<void> {
  const source = await resolveInode(writer.state, sourcePath);
  await cloneFile(writer, source, targetPath, REPLACING, (await modeOfCopy(source)) & 0o777);
}

function copyBytes(context: Context, sourcePath: string, targetPath: string, flags: OpenFlags): Promise<void> {
  return withOpenFile(context, sourcePath, READING, undefined, async (source) => {
    const mode = await source.inspect('fstat', modeOfCopy);
    await withOpenFile(context, targetPath, flags, mode, async (target) => {
      await target.change('fchmod', (writer, inode) => setMode(writer, inode, mode));
      for (let data; (data = await source.read(undefined, 4 * MiB, allocateBytes)).length > 0;) {
        await target.write(undefined, data);
      }
    });
  });
}

export function copyCalls(context: Context, files: Files): CopyCalls {
  return {
    async copyFile(givenSource, givenTarget, givenMode) {
      const [sourcePath, targetPath] = [toPath(givenSource, 'src'), toPath(givenTarget, 'dest')];
      const mode = toInteger(givenMode ?? 0, 'mode', 0, 7);
      const flags = mode & constants.COPYFILE_EXCL ? CREATING : REPLACING;
      const clone = async (writer: Writer): Promise<void> => {
        const source = await openExisting(writer.state, sourcePath, READING);
        const permissions = await modeOfCopy(source);
        const target = await cloneFile(writer, source, targetPath, flags, permissions);
        if (target.item.mode !== permissions && !target.is(source)) await setMode(writer, target, permissions);
      };
      const copy = (): Promise<void> =>
        context.access.write(clone).catch((error: unknown) => {
          if (!(error instanceof Unshareable) || mode & constants.COPYFILE_FICLONE_FORCE) throw error;
          return copyBytes(context, sourcePath, targetPath, flags);
        });
      await call('copyfile', sourcePath, copy, targetPath);
    },
    cp: async (source, target, options) => (await import('./copy-tree.js')).copyTree(files, source, target, options),
    reflink: async (source, target, range) =>
      changeBetween(
        context,
        'reflink',
        source,
        target,
        range ? betweenFiles((jobs) => jobs.reflinkRange, range) : reflinkWhole,
      ),
    dedupe: async (source, target, range) =>
      changeBetween(
        context,
        'dedupe',
        source,
        target,
        betweenFiles((jobs) => jobs.dedupeRange, range ?? WHOLE_FILE),
      ),
  };
}
