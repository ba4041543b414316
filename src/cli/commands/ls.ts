import type { Files } from '../../api/files.js';
import type { Stats } from '../../api/handles/stats.js';
import { ignore } from '../../base/errors.js';
import { fromStatDevice, splitDevice } from '../../format/device-number.js';
import type { Call } from '../call.js';
import { reading } from '../image.js';
import { alignColumns } from '../output.js';

/** By the type bits of a mode: the letter of `ls -l`, and the word in JSON. */
const TYPES: Record<number, readonly [string, string]> = {
  0o01: ['p', 'fifo'],
  0o02: ['c', 'character-device'],
  0o04: ['d', 'directory'],
  0o06: ['b', 'block-device'],
  0o10: ['-', 'file'],
  0o12: ['l', 'symlink'],
  0o14: ['s', 'socket'],
};

interface Listed {
  /** From the directory that is listed. */
  readonly name: string;
  readonly path: string;
}

interface Described extends Listed, Pick<Stats, 'mode' | 'uid' | 'gid' | 'size' | 'nlink'> {
  readonly type: string;
  readonly subvolume: number;
  readonly inode: number;
  readonly mtime: string;
  readonly target: string | undefined;
  readonly device: { major: number; minor: number } | undefined;
}

async function describe(fs: Files, { name, path }: Listed): Promise<Described> {
  const stats = await fs.lstat(path);
  const { mode, uid, gid, size, nlink, rdev } = stats;
  const isDevice = stats.isBlockDevice() || stats.isCharacterDevice();
  return {
    name,
    path,
    type: TYPES[mode >> 12][1],
    mode,
    uid,
    gid,
    size,
    nlink,
    subvolume: stats.dev,
    inode: stats.ino,
    mtime: stats.mtime.toJSON() ?? `${stats.mtimeMs / 1000}`,
    target: stats.isSymbolicLink() ? await fs.readlink(path) : undefined,
    device: isDevice ? splitDevice(fromStatDevice(rdev)) : undefined,
  };
}

function modeText(mode: number): string {
  const letters = [...'rwxrwxrwx'].map((letter, i) => (mode & (0o400 >> i) ? letter : '-'));
  [...'sst'].forEach((letter, i) => {
    if (mode & (0o4000 >> i)) letters[3 * i + 2] = letters[3 * i + 2] === 'x' ? letter : letter.toUpperCase();
  });
  return TYPES[mode >> 12][0] + letters.join('');
}

function longLines(files: readonly Described[]): string[] {
  return alignColumns(
    files.map(({ name, mode, nlink, uid, gid, size, mtime, target, device }) => [
      modeText(mode),
      nlink,
      uid,
      gid,
      device ? `${device.major}, ${device.minor}` : size,
      mtime.replace(/\.\d+Z$/, 'Z'),
      target === undefined ? name : `${name} -> ${target}`,
    ]),
  );
}

/** A batch for each directory. */
async function* walk(fs: Files, directory: Listed, recursive: boolean): AsyncGenerator<Listed[]> {
  const entries = await fs.readdir(directory.path, { withFileTypes: true });
  const listed = entries.map(({ name }) => ({
    name: directory.name === '' ? name : `${directory.name}/${name}`,
    path: `${directory.path.replace(/\/+$/, '')}/${name}`,
  }));
  yield listed;
  for (const [i, entry] of entries.entries()) if (recursive && entry.isDirectory()) yield* walk(fs, listed[i], true);
}

export function ls(call: Call): Promise<void> {
  const [, path = '/'] = call.operands;
  const detailed = call.has('long') || call.has('json');
  return reading(call, async (fs) => {
    // As with ls, a symlink to a directory stands for itself only in the long form.
    const stats = (detailed ? undefined : await fs.stat(path).catch(ignore)) ?? (await fs.lstat(path));
    const batches = stats.isDirectory()
      ? walk(fs, { name: '', path }, call.has('recursive'))
      : [[{ name: path, path }]];
    if (!detailed) return call.list(batches, (files) => files.map(({ name }) => name));
    async function* described(): AsyncGenerator<Described[]> {
      for await (const files of batches) yield await Promise.all(files.map((file) => describe(fs, file)));
    }
    return call.list(described(), longLines);
  });
}
