import { BtrfsError } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { Omission, Omit, TreeSource } from '../../jobs/archive/entry.js';
import { exportTree } from '../../jobs/archive/export.js';
import { type ImportPlan, importTree } from '../../jobs/archive/import/import.js';
import { TarReader } from '../../jobs/archive/tar/reader.js';
import { writeTar } from '../../jobs/archive/tar/writer.js';
import type { Mount } from '../../mount/mount.js';
import type { Task } from '../../task/task.js';
import {
  badOption,
  booleanOption,
  LARGEST_ID,
  numberOption,
  requireJob,
  requireKnownOptions,
} from '../arguments/options.js';
import { type Path, toPath } from '../arguments/values.js';
import { contextOf, inCall, wholeContextOf } from '../context.js';
import type { FileSystem } from '../file-system.js';
import type { Files } from '../files.js';

/** A tar archive, plain or compressed with gzip or zstd. @public */
export type TarSource = Uint8Array | AsyncIterable<Uint8Array>;

/** A directory that is to be a subvolume. @public */
export interface SubvolumeChoice {
  /** Its path in the volume. */
  path: Path;
  /** Make it read-only once it is filled. */
  readOnly?: boolean;
  /** Make it what a mount shows. */
  default?: boolean;
}

/** What every export accepts. Progress is in bytes. @public */
export interface ExportOptions extends Job {
  /** Called for each thing that cannot be carried over. */
  onOmit?(omission: Omission): void;
}

/** What every import accepts. Progress is in bytes of the source, and a total of 0 is unknown. @public */
export interface ImportOptions extends ExportOptions {
  /** Where the tree's top goes. `/` by default. */
  to?: Path;
  /** The owner of everything, in place of the source's. */
  owner?: { uid: number; gid: number };
  /** New directories to make as subvolumes. */
  subvolumes?: readonly (Path | SubvolumeChoice)[];
  /** Store equal data once, as reflinks. */
  dedupe?: boolean;
  /** Seconds since 1970. Later times are lowered to this, and access times become modification times. */
  sourceDateEpoch?: number;
}

/** What an import or an export has to tell. @public */
export interface TreeReport {
  /** All that could not be carried over. */
  omitted: Omission[];
}

export const EXPORT_OPTION_NAMES = ['onOmit'] as const;
export const IMPORT_OPTION_NAMES = [
  ...EXPORT_OPTION_NAMES,
  'to',
  'owner',
  'subvolumes',
  'dedupe',
  'sourceDateEpoch',
] as const;

/** Opens a tree to import, and refuses at once what is none. */
export type OpenSource = (omit: Omit, job: Job) => Task<TreeSource>;

/** A report, and the way to add to it. */
export function startReport(options: ExportOptions): { report: TreeReport; omit: Omit } {
  const report: TreeReport = { omitted: [] };
  const omit: Omit = (path, reason) => {
    const omission = { path: path || '.', reason };
    report.omitted.push(omission);
    options.onOmit?.(omission);
  };
  return { report, omit };
}

/** A path in one spelling, so that it can be compared. */
function plainPath(name: string, given: Path): string {
  const path = toPath(given);
  const names = path.split('/').filter((part) => part !== '' && part !== '.');
  if (names.includes('..')) throw badOption(name, "a path without '..'", path);
  return `/${names.join('/')}`;
}

function chooseSubvolumes(given: ImportOptions['subvolumes'] = []): ImportPlan['subvolumes'] {
  if (!Array.isArray(given)) throw badOption('subvolumes', 'an array', given);
  const subvolumes = new Map<string, { readOnly: boolean; isDefault: boolean }>();
  for (const item of given as (Path | SubvolumeChoice)[]) {
    const choice: SubvolumeChoice =
      typeof item === 'string' || item instanceof Uint8Array || item instanceof URL ? { path: item } : item;
    requireKnownOptions(choice, ['path', 'readOnly', 'default']);
    const path = plainPath('a subvolume', choice.path);
    if (subvolumes.has(path)) throw new BtrfsError('EINVAL', `the subvolume '${path}' is given twice`);
    subvolumes.set(path, {
      readOnly: booleanOption('readOnly', choice.readOnly ?? false),
      isDefault: booleanOption('default', choice.default ?? false),
    });
  }
  if ([...subvolumes.values()].filter(({ isDefault }) => isDefault).length <= 1) return subvolumes;
  throw new BtrfsError('EINVAL', 'only one subvolume can be the default');
}

/** Checks the values of the options. */
export function planImport(options: ImportOptions, omit: Omit, growing: boolean): ImportPlan {
  const { owner, sourceDateEpoch: latest } = options;
  if (owner !== undefined) requireKnownOptions(owner, ['uid', 'gid']);
  return {
    to: plainPath('to', options.to ?? '/'),
    owner: owner && {
      uid: numberOption('uid', owner.uid, LARGEST_ID),
      gid: numberOption('gid', owner.gid, LARGEST_ID),
    },
    latest: latest === undefined ? undefined : numberOption('sourceDateEpoch', latest, 2 ** 40),
    subvolumes: chooseSubvolumes(options.subvolumes),
    dedupe: booleanOption('dedupe', options.dedupe ?? false),
    signal: options.signal,
    onProgress: options.onProgress?.bind(options),
    omit,
    growing,
  };
}

export function openTar(tar: TarSource, total = 0): OpenSource {
  if (tar instanceof Uint8Array) {
    const whole = async function* (): AsyncGenerator<Uint8Array> {
      yield tar;
    };
    return openTar(whole(), tar.length);
  }
  if (typeof tar?.[Symbol.asyncIterator] !== 'function') {
    throw new BtrfsError('ERR_INVALID_ARG_TYPE', 'a tar archive must be a Uint8Array, or a stream of them');
  }
  return (omit, { signal }) => TarReader.open(tar, total, omit, signal);
}

function* importOpened(mount: Mount, open: OpenSource, options: ImportOptions): Task<TreeReport> {
  const { report, omit } = startReport(options);
  const plan = planImport(options, omit, false);
  const source = yield* open(omit, plan);
  try {
    yield* importTree(mount.transactions, mount, source, plan);
  } finally {
    source.close();
  }
  return report;
}

/** Imports a tree as one transaction. */
export async function importSource(fs: FileSystem, open: OpenSource, options: ImportOptions): Promise<TreeReport> {
  const { mount, access } = wholeContextOf(fs);
  if (access !== mount.transactions) throw new BtrfsError('EINVAL', 'an import is a transaction of its own');
  return await mount.scheduler.run(importOpened(mount, open, options));
}

/** Adds the members of a tar archive as one transaction. They replace files of the same name. @public */
export async function importTar(fs: FileSystem, tar: TarSource, options: ImportOptions = {}): Promise<TreeReport> {
  requireJob(options, IMPORT_OPTION_NAMES);
  return await importSource(fs, openTar(tar), options);
}

/** A file or a tree as a pax archive, with its holes, links and xattrs. It takes nothing until it is iterated. @public */
export async function* exportTar(fs: Files, path: Path, options: ExportOptions = {}): AsyncIterable<Uint8Array> {
  requireJob(options, EXPORT_OPTION_NAMES);
  const top = toPath(path);
  const name = top.slice(top.lastIndexOf('/') + 1);
  try {
    yield* writeTar(exportTree(contextOf(fs).access, top, options), name, startReport(options).omit);
  } catch (error) {
    throw inExport(error, top);
  }
}

/** Names the path in an error that has none. */
export function inExport(error: unknown, path: string): unknown {
  return error instanceof BtrfsError && error.path === undefined ? inCall(error, { syscall: 'export', path }) : error;
}
