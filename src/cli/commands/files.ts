import { statSync } from 'node:fs';
import { basename, posix } from 'node:path';
import { requireRemovablePath } from '../../api/calls/directories.js';
import { contextOf } from '../../api/context.js';
import type { FileSystem } from '../../api/file-system.js';
import { type ExportOptions, exportTar } from '../../api/images/archives.js';
import { BtrfsError, ignore, throwIfAborted } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import { hostPath } from '../../node/host/paths.js';
import { exportFiles, importFiles } from '../../node/trees.js';
import type { Call } from '../call.js';
import { InsideCopier } from '../copy-inside.js';
import { reading, writing } from '../image.js';
import { writeOut } from '../output.js';
import { requireOtherFile, saveStream } from '../streams.js';
import { UsageError } from '../usage-error.js';
import { importOptions } from './building.js';

const GZIPPED_TAR = /\.(tar\.gz|tgz)$/i;
const OTHER_ARCHIVE = /\.(tar\.(zstd?|xz|bz2|lz4|lz)|tzst|txz|tbz2?)$/i;

function exportOptions(call: Call): ExportOptions {
  return { ...call.job(), onOmit: ({ path, reason }) => call.warn(`${path}: ${reason}`) };
}

function isHostDirectory(path: string): boolean {
  return statSync(hostPath(path), { throwIfNoEntry: false })?.isDirectory() ?? false;
}

async function copyOut(call: Call, fs: FileSystem, path: string, destination: string): Promise<void> {
  requireOtherFile(call, destination);
  call.guard();
  await exportFiles(fs, path, destination, exportOptions(call));
}

export function extract(call: Call): Promise<void> {
  const [, path, destination] = call.operands;
  const gzip = GZIPPED_TAR.test(destination);
  if (OTHER_ARCHIVE.test(destination)) {
    throw new UsageError(
      `only .tar and .tar.gz are written: for '${destination}', extract to - and pipe that to the compressor`,
    );
  }
  return reading(call, async (fs) => {
    const isDirectory = (await fs.stat(path)).isDirectory();
    if (destination === '-' || gzip || /\.tar$/i.test(destination)) {
      return saveStream(call, destination, () => exportTar(fs, path, exportOptions(call)), gzip);
    }
    const goesInside = !isDirectory && isHostDirectory(destination);
    await copyOut(call, fs, path, goesInside ? `${destination}/${posix.basename(path)}` : destination);
  });
}

export function cat(call: Call): Promise<void> {
  return reading(call, async (fs) => {
    const buffer = new Uint8Array(MiB);
    for (const path of call.operands.slice(1)) {
      const file = await fs.open(path);
      for (let count; (count = (await file.read(buffer, 0, MiB, null)).bytesRead) > 0;) {
        await writeOut(buffer.subarray(0, count));
      }
      await file.close();
    }
  });
}

/** Where each source goes. As with cp, that is into a directory that exists, and `DIR/.` means what `DIR` holds. */
function placeCopies(sources: readonly string[], destination: string, isDirectory: boolean): [string, string][] {
  if (!isDirectory && (sources.length > 1 || destination.endsWith('/'))) {
    throw new BtrfsError('ENOTDIR', `'${destination}' is not a directory`);
  }
  const nameOf = (source: string): string => basename(source).replace(/^\.\.?$/, '');
  return sources.map((source) => [source, isDirectory ? `${destination}/${nameOf(source)}` : destination]);
}

export function cp(call: Call): Promise<void> {
  const inImage = (path: string): boolean => path.startsWith(':');
  const bare = (path: string): string => (inImage(path) ? path.slice(1) || '/' : path);
  const given = call.operands.slice(1);
  const [fromImage, toImage] = [inImage(given[0]), inImage(given[given.length - 1])];
  if (!(fromImage || toImage) || given.slice(0, -1).some((path) => inImage(path) !== fromImage)) {
    throw new UsageError('start the sources or the destination with a colon, for the image: cp disk.img hosts :/etc/');
  }
  const sources = given.map(bare);
  const destination = sources.pop() as string;
  if (!toImage) {
    const copies = placeCopies(sources, destination, isHostDirectory(destination));
    return reading(call, async (fs) => {
      for (const [source, to] of copies) await copyOut(call, fs, source, to);
    });
  }
  const options = importOptions(call);
  return writing(call, async (fs) => {
    const isDirectory = (await fs.stat(destination).catch(ignore))?.isDirectory() ?? false;
    const copies = placeCopies(sources, destination, isDirectory);
    if (!fromImage) {
      for (const [source, to] of copies) await importFiles(fs, source, { ...options, ...call.job(), to });
      return;
    }
    await fs.transaction(async (tx) => {
      const copier = new InsideCopier(tx, { owner: options.owner, signal: call.signal });
      for (const [source, to] of copies) await copier.copy(source, to);
    });
  });
}

export function mkdir(call: Call): Promise<void> {
  return writing(call, (fs) =>
    fs.transaction(async (tx) => {
      for (const path of call.operands.slice(1)) await tx.mkdir(path, { recursive: call.has('parents') });
    }),
  );
}

/** It uses no transaction, since on a full volume only the commits on the way make room to go on. */
export function rm(call: Call): Promise<void> {
  const paths = call.operands.slice(1);
  const recursive = call.has('recursive');
  return writing(call, async (fs) => {
    for (const path of paths) {
      const stats = await (call.has('force') ? fs.lstat(path).catch(ignore) : fs.lstat(path));
      if (stats?.isDirectory() && !recursive)
        throw new BtrfsError('EISDIR', `'${path}' is a directory: remove it with -r`);
      const context = contextOf(fs);
      if (stats) await context.mount.scheduler.run(requireRemovablePath(context, path));
    }
    for (const path of paths) {
      throwIfAborted(call.signal);
      await fs.rm(path, { recursive, force: true });
    }
  });
}
