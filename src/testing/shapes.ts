// Builders of the volumes that are hard for fiemap and for backref walks. Each ends with a commit.
import { badOption, booleanOption, requireKnownOptions } from '../api/arguments/options.js';
import { type Path, toInteger, toPath } from '../api/arguments/values.js';
import type { FileHandle } from '../api/composed/file-handle.js';
import { contextOf } from '../api/context.js';
import { FileSystem } from '../api/file-system.js';
import { BtrfsError, hasCode } from '../base/errors.js';
import { SeededRandom } from '../base/random.js';
import type { CompressorName } from '../codec/compression.js';
import { MAX_COMPRESSED_EXTENT_BYTES } from '../format/file-extent.js';
import { unshareLeaves } from './unshare-leaves.js';

/** A file with a hole after each extent but the last. @public */
export interface SparseShape {
  /** How many extents, each of one sector. */
  extents: number;
  /** Preallocate them, so that the device stores no data. */
  preallocated?: boolean;
}

/** A file of compressed extents. @public */
export interface CompressedShape {
  /** How many extents, each of which holds 128 KiB of the file. */
  extents: number;
  /** By default `lzo`. */
  compression?: CompressorName;
}

/** Snapshots of one subvolume. @public */
export interface SnapshotsShape {
  /** How many. */
  count: number;
  /** Each one's path is this and its number, from 0; by default `/snapshot-`. Those inside the source change it. */
  prefix?: string;
  /** After each snapshot, overwrite `writes` sectors, by default 1, that are spread over the data of a file. */
  diverge?: { file: Path; writes?: number };
}

/** One extent with many references. @public */
export interface ReflinksShape {
  /** How many reflinks there are beside the original. */
  count: number;
  /** Make each a file of its own, named as the original with `-0`, `-1` and so on. By default they follow it in its file. */
  separateFiles?: boolean;
}

const COMPRESSORS: readonly CompressorName[] = ['lzo', 'zlib', 'zstd'];

async function sectorSizeOf(fs: FileSystem): Promise<number> {
  if (!(fs instanceof FileSystem)) throw new BtrfsError('EINVAL', 'expected a mounted volume');
  return (await fs.info()).sectorSize;
}

/** Bytes that do not compress, whatever the mount's options. */
function noise(length: number, seed: number): Uint8Array {
  const bytes = new Uint8Array(length);
  new SeededRandom(seed).fill(bytes);
  return bytes;
}

async function withFile(
  fs: FileSystem,
  path: Path,
  flags: string,
  work: (file: FileHandle) => Promise<unknown>,
): Promise<void> {
  const file = await fs.open(path, flags);
  try {
    await work(file);
  } finally {
    await file.close();
  }
}

/** Makes a new file whose extents, of one sector each, have holes between them. @public */
export async function buildSparseFile(fs: FileSystem, path: Path, shape: SparseShape): Promise<void> {
  requireKnownOptions(shape, ['extents', 'preallocated']);
  const extents = toInteger(shape.extents, 'extents');
  const preallocated = booleanOption('preallocated', shape.preallocated ?? false);
  const sector = await sectorSizeOf(fs);
  const data = noise(sector, 0);
  await withFile(fs, path, 'wx', async (file) => {
    for (let at = 0; at < 2 * extents * sector; at += 2 * sector) {
      await (preallocated ? file.allocate(at, sector) : file.write(data, 0, sector, at));
    }
  });
  await fs.sync();
}

/** Makes a new file of compressed extents. They hold zeros, so each takes little room. @public */
export async function buildCompressedFile(fs: FileSystem, path: Path, shape: CompressedShape): Promise<void> {
  requireKnownOptions(shape, ['extents', 'compression']);
  const extents = toInteger(shape.extents, 'extents');
  const { compression = 'lzo' } = shape;
  if (!COMPRESSORS.includes(compression)) throw badOption('compression', COMPRESSORS.join(' or '), compression);
  await sectorSizeOf(fs);
  await withFile(fs, path, 'wx+', async (file) => {
    if (extents === 0) return;
    await fs.setxattr(path, 'btrfs.compression', compression);
    await file.write(new Uint8Array(MAX_COMPRESSED_EXTENT_BYTES));
    await fs.sync();
    // The others are copies of its stored bytes, which spares compressing each.
    const first = await file.readEncoded(0);
    if (first?.compression !== compression) throw new BtrfsError('ENOTSUP', `the file does not take ${compression}`);
    for (let index = 1; index < extents; index++) await file.writeEncoded(first, index * MAX_COMPRESSED_EXTENT_BYTES);
  });
  await fs.sync();
}

/** Overwrites sectors far apart, and others in each round. It fills a hole only in a file that has no data. */
async function overwrite(file: FileHandle, sector: number, round: number, writes: number): Promise<void> {
  const sectors = Math.ceil((await file.stat()).size / sector);
  const dataFrom = (position: number): Promise<number | undefined> =>
    file.seek(position, 'data').catch((error: unknown) => {
      if (!hasCode(error, 'ENXIO')) throw error;
      return undefined;
    });
  for (let index = round * writes; index < (round + 1) * writes; index++) {
    // Multiples of the golden ratio spread evenly, however many there are.
    const wanted = Math.floor((((index * (Math.sqrt(5) - 1)) / 2) % 1) * sectors) * sector;
    const at = (await dataFrom(wanted)) ?? (await dataFrom(0)) ?? wanted;
    await file.write(noise(sector, index + 1), 0, sector, at);
  }
}

/** Takes read-only snapshots of a subvolume, which are equal unless they `diverge`. Gives their paths. @public */
export async function buildSnapshots(fs: FileSystem, source: Path, shape: SnapshotsShape): Promise<string[]> {
  requireKnownOptions(shape, ['count', 'prefix', 'diverge']);
  const { prefix = '/snapshot-', diverge } = shape;
  const paths = Array.from({ length: toInteger(shape.count, 'count') }, (_, index) => `${toPath(prefix)}${index}`);
  if (diverge !== undefined) requireKnownOptions(diverge, ['file', 'writes']);
  const writes = toInteger(diverge?.writes ?? 1, 'writes', 1);
  const sector = await sectorSizeOf(fs);
  const takeAll = async (file?: FileHandle): Promise<void> => {
    for (const [round, path] of paths.entries()) {
      await fs.subvolumes.snapshot(source, path, { readOnly: true });
      if (file) await overwrite(file, sector, round, writes);
    }
  };
  await (diverge ? withFile(fs, diverge.file, 'r+', takeAll) : takeAll());
  await fs.sync();
  return paths;
}

/**
 * Like {@link buildSnapshots}, and then balances the whole volume. Linux's balance leaves backrefs that name leaves
 * and not trees, which ours avoids. So the source then gets its own leaves, which gives the snapshots such backrefs.
 * @public
 */
export async function buildBalancedSnapshots(fs: FileSystem, source: Path, shape: SnapshotsShape): Promise<string[]> {
  const paths = await buildSnapshots(fs, source, shape);
  await fs.balance();
  const { access } = contextOf(fs);
  await access.scheduler.run(unshareLeaves(access, toPath(source)));
  await fs.sync();
  return paths;
}

/** Makes a new file with an extent of one sector, and reflinks of that. Gives the extent's address. @public */
export async function buildReflinks(fs: FileSystem, path: Path, shape: ReflinksShape): Promise<number> {
  requireKnownOptions(shape, ['count', 'separateFiles']);
  const count = toInteger(shape.count, 'count');
  const separateFiles = booleanOption('separateFiles', shape.separateFiles ?? false);
  const length = await sectorSizeOf(fs);
  await buildSparseFile(fs, path, { extents: 1 });
  const { COPYFILE_EXCL, COPYFILE_FICLONE_FORCE } = fs.constants;
  const [{ address }] = await fs.fiemap(path).toArray();
  for (let index = 0; index < count; index++) {
    if (separateFiles) await fs.copyFile(path, `${toPath(path)}-${index}`, COPYFILE_EXCL | COPYFILE_FICLONE_FORCE);
    else await fs.reflink(path, path, { sourceOffset: 0, targetOffset: (index + 1) * length, length });
  }
  await fs.sync();
  return address;
}
