import type { FileSystem } from '../../api/file-system.js';
import { BtrfsError, ignore } from '../../base/errors.js';
import { formatSize } from '../../base/size.js';
import { FiemapFlag } from '../../queries/fiemap/fiemap-extent.js';
import type { Call } from '../call.js';
import { reading } from '../image.js';
import { alignColumns } from '../output.js';
import { parseCount } from '../values.js';

const NUMBER_WIDTH = 14;

export function info(call: Call): Promise<void> {
  return reading(call, async (fs) => {
    const format = await fs.info();
    const { bavail, bsize } = await fs.statfs('/');
    const available = bavail * bsize;
    const { space } = await fs.stats();
    const devices = (await fs.devices.list()).map(({ id, uuid, size, allocated, missing }) => ({
      id,
      uuid,
      size,
      allocated,
      missing,
    }));
    const rows = [
      ['Label', format.label || '-'],
      ['UUID', format.uuid],
      ['Generation', String(format.generation)],
      ['Checksum', format.checksum],
      ['Node size', formatSize(format.nodeSize)],
      ['Sector size', formatSize(format.sectorSize)],
      ['Features', format.features.join(', ')],
      ['Size', formatSize(format.size)],
      ['Used', formatSize(format.used)],
      ['Available', formatSize(available)],
      ...space.map(({ type, profile, used, size }) => [
        `${type[0].toUpperCase()}${type.slice(1)}, ${profile}`,
        `${formatSize(used)} used of ${formatSize(size)}`,
      ]),
      ...devices.map(({ id, size, allocated, missing }) => [
        `Device ${id}`,
        `${formatSize(allocated)} allocated of ${formatSize(size)}${missing ? ', missing' : ''}`,
      ]),
    ];
    await call.answer({ ...format, available, space, devices }, alignColumns(rows));
  });
}

export function du(call: Call): Promise<void> {
  const paths = call.operands.length > 1 ? call.operands.slice(1) : ['/'];
  return reading(call, async (fs) => {
    const usages = [];
    for (const path of paths) usages.push({ path, ...(await fs.diskUsage(path, call.job())) });
    await call.table(usages, ['TOTAL', 'EXCLUSIVE', 'SET SHARED', 'ON DISK', 'PATH'], (usage) => [
      ...[usage.total, usage.exclusive, usage.shared, usage.compressed].map(formatSize),
      usage.path,
    ]);
  });
}

export function fiemap(call: Call): Promise<void> {
  const line = (cells: readonly (string | number)[], last: string): string =>
    `${cells.map((cell) => String(cell).padStart(NUMBER_WIDTH)).join('')}  ${last}`.trimEnd();
  const flagNames = (flags: number): string =>
    Object.entries(FiemapFlag)
      .flatMap(([name, bit]) => (flags & bit ? name.toLowerCase() : []))
      .join(',');
  const heading = [line(['OFFSET', 'ADDRESS', 'LENGTH'], 'FLAGS')];
  return reading(call, (fs) =>
    call.list(fs.fiemap(call.operands[1]).batches(), (extents) => [
      ...heading.splice(0),
      ...extents.map(({ offset, address, length, flags }) => line([offset, address, length], flagNames(flags))),
    ]),
  );
}

/** The names of an inode, with the path of its subvolume before them. */
async function fullPaths(fs: FileSystem, root: number, inode: number): Promise<string[]> {
  const top = (await fs.subvolumes.get(root)).path.replace(/\/$/, '');
  return (await fs.backrefs.paths(root, inode)).map((path) => (path === '/' && top ? top : top + path));
}

export function logicalResolve(call: Call): Promise<void> {
  const address = parseCount(call.operands[1], 'ADDRESS');
  return reading(call, async (fs) => {
    const users = [];
    for (const user of await fs.backrefs.inodes(address, { ignoreOffset: call.has('ignore-offset') })) {
      // A deleted subvolume or file that still waits to be cleaned has no name.
      users.push({ ...user, paths: (await fullPaths(fs, user.root, user.inode).catch(ignore)) ?? [] });
    }
    const lines = users.flatMap(({ root, inode, paths }) =>
      paths.length > 0 ? paths : `inode ${inode} of subvolume ${root}`,
    );
    await call.answer(users, [...new Set(lines)]);
  });
}

export function inodeResolve(call: Call): Promise<void> {
  const [, number, within = '/'] = call.operands;
  const inode = parseCount(number, 'INODE');
  return reading(call, async (fs) => {
    const root = (await fs.stat(within)).dev;
    const paths = await fullPaths(fs, root, inode);
    if (paths.length === 0) throw new BtrfsError('ENOENT', `inode ${inode} of subvolume ${root} has no name`);
    await call.answer(paths, paths);
  });
}
