import { DONE } from '../task/task.js';
import { createReadStream, statSync } from 'node:fs';
import {
  EXPORT_OPTION_NAMES,
  type ExportOptions,
  IMPORT_OPTION_NAMES,
  type ImportOptions,
  importSource,
  inExport,
  type OpenSource,
  openTar,
  startReport,
  type TarSource,
  type TreeReport,
} from '../api/images/archives.js';
import { type Path, toPath } from '../api/arguments/values.js';
import { contextOf } from '../api/context.js';
import type { FileSystem } from '../api/file-system.js';
import type { Files } from '../api/files.js';
import { booleanOption, requireJob } from '../api/arguments/options.js';
import { MiB } from '../base/size.js';
import type { BlockDevice } from '../device/block-device.js';
import { OverlayDevice } from '../device/overlay-device.js';
import { WindowDevice } from '../device/window-device.js';
import { exportTree } from '../jobs/archive/export.js';
import { FileDevice } from './file-device.js';
import { hostError } from './host-error.js';
import { hostPath, hostPathText, identityOf, onHost } from './host/paths.js';
import { HostSink } from './host/sink.js';
import { HostTree } from './host/source.js';

/** The path of a host's directory or of a tar file, or a tar archive itself. @public */
export type HostSource = string | URL | TarSource;

/** How to read a host's files. @public */
export interface HostOptions {
  /** Read xattrs, with `getfattr`. On by default. */
  xattrs?: boolean;
}

/** A host's file as a stream whose errors are ours. */
export async function* readHostFile(path: string): AsyncGenerator<Uint8Array> {
  try {
    yield* createReadStream(hostPath(path), { highWaterMark: MiB });
  } catch (error) {
    throw hostError(error, 'read', path);
  }
}

/** The identity of the file at a path, for `excluded`. */
export function identify(path: string): string {
  return identityOf(onHost('stat', path, (file) => statSync(file, { bigint: true })));
}

function openFiles(path: string, { xattrs = true }: HostOptions, excluded: ReadonlySet<string>): OpenSource {
  booleanOption('xattrs', xattrs);
  return (omit, job) => HostTree.open(path, xattrs, excluded, omit, job);
}

/** `excluded` holds the image itself, which may lie in the directory. */
export function openHostSource(from: HostSource, options: HostOptions, excluded: ReadonlySet<string>): OpenSource {
  if (typeof from !== 'string' && !(from instanceof URL)) return openTar(from);
  const path = hostPathText(from);
  const stats = onHost('open', path, (file) => statSync(file));
  return stats.isDirectory() ? openFiles(path, options, excluded) : openTar(readHostFile(path), stats.size);
}

function filesUnder(device: BlockDevice | undefined): string[] {
  if (device instanceof WindowDevice) return filesUnder(device.whole);
  if (device instanceof OverlayDevice) return device.layers.flatMap(filesUnder);
  return device instanceof FileDevice ? [device.identity] : [];
}

/** The identities of the host's files that hold a volume. */
function imageFilesOf(fs: Files): Set<string> {
  return new Set([...contextOf(fs).mount.store.volume.members.values()].flatMap(({ device }) => filesUnder(device)));
}

/** Copies a host's file or directory tree to `options.to`, as one transaction. @public */
export async function importFiles(
  fs: FileSystem,
  path: string | URL,
  options: ImportOptions & HostOptions = {},
): Promise<TreeReport> {
  requireJob(options, [...IMPORT_OPTION_NAMES, 'xattrs']);
  return importSource(fs, openFiles(hostPathText(path), options, imageFilesOf(fs)), options);
}

/** Adds what a host's directory or a tar archive holds, as one transaction. */
export async function importFrom(
  fs: FileSystem,
  from: HostSource,
  options: ImportOptions & HostOptions = {},
): Promise<TreeReport> {
  requireJob(options, [...IMPORT_OPTION_NAMES, 'xattrs']);
  return importSource(fs, openHostSource(from, options, imageFilesOf(fs)), options);
}

/**
 * Copies a file or tree of a volume to the host, where it becomes `destination`. It writes nothing outside that,
 * and never replaces the volume's own image.
 * @public
 */
export async function exportFiles(
  fs: Files,
  path: Path,
  destination: string | URL,
  options: ExportOptions = {},
): Promise<TreeReport> {
  requireJob(options, EXPORT_OPTION_NAMES);
  const top = toPath(path);
  const { mount, access } = contextOf(fs);
  const { report, omit } = startReport(options);
  const sink = new HostSink(hostPathText(destination), imageFilesOf(fs), omit);
  let current = '';
  try {
    for await (const parts of exportTree(access, top, options)) {
      for (const part of parts) {
        current = part.entry.path;
        const writing = sink.add(part);
        if (writing) await writing;
        const pause = mount.scheduler.pace();
        if (pause !== DONE) await mount.scheduler.run(pause);
      }
    }
    sink.finish();
  } catch (error) {
    sink.abandon(current);
    throw inExport(error, top);
  }
  return report;
}
