// What tests compare of two trees, and how they move streams.
import { createHash } from 'node:crypto';
import { FiemapFlag } from 'btrfs-ts';
import { expect } from 'vitest';
import { StreamParser } from '../../../src/jobs/receive/parser.js';

const SECTOR = 4096;

export async function collect(stream) {
  const chunks = [];
  for await (const chunk of stream) chunks.push(chunk);
  return Buffer.concat(chunks);
}

export function commandsOf(stream) {
  const parser = new StreamParser();
  parser.feed(stream);
  const names = [];
  for (let command; (command = parser.next());) names.push(command.name);
  return names;
}

/** Every path below `top`, which itself is `/`, with its attributes. */
export async function walk(fs, top, path = '/', found = new Map()) {
  const stats = await fs.lstat(top + path, { bigint: true });
  found.set(path, stats);
  if (!stats.isDirectory()) return found;
  for (const name of (await fs.readdir(top + path)).sort())
    await walk(fs, top, `${path === '/' ? '' : path}/${name}`, found);
  return found;
}

export async function xattrsOf(fs, path) {
  const xattrs = {};
  for (const name of (await fs.llistxattr(path)).sort())
    xattrs[name] = (await fs.lgetxattr(path, name)).toString('hex');
  return xattrs;
}

/** All that a stream must carry over. Hard links show as the first path of their inode. */
export async function describeTree(fs, top) {
  const firstPaths = new Map();
  const tree = {};
  for (const [path, stats] of await walk(fs, top)) {
    const { mode, uid, gid, nlink, size, rdev, mtimeNs, ino } = stats;
    if (!firstPaths.has(ino)) firstPaths.set(ino, path);
    const entry = { mode, uid, gid, nlink, size, rdev, mtimeNs, inode: firstPaths.get(ino) };
    if (stats.isFile())
      entry.contents = createHash('md5')
        .update(await fs.readFile(top + path))
        .digest('hex');
    if (stats.isSymbolicLink()) entry.target = await fs.readlink(top + path);
    tree[path] = { ...entry, xattrs: await xattrsOf(fs, top + path) };
  }
  return tree;
}

/** The addresses of the whole, plain sectors of the files in some snapshots. */
async function sectorAddresses(fs, names) {
  const addresses = new Map();
  for (const name of names) {
    for (const [path, stats] of await walk(fs, `/${name}`)) {
      if (!stats.isFile()) continue;
      for await (const { offset, address, length, flags } of fs.fiemap(`/${name}${path}`)) {
        if (flags & (FiemapFlag.DATA_INLINE | FiemapFlag.ENCODED | FiemapFlag.UNWRITTEN)) continue;
        for (let at = 0; at < length && offset + at + SECTOR <= stats.size; at += SECTOR) {
          addresses.set(`${name}${path}@${offset + at}`, address + at);
        }
      }
    }
  }
  return addresses;
}

/** For each of `sectors` that shares its address with an earlier one, the first of those. */
function sharing(sectors, addresses) {
  const firsts = new Map();
  const shared = {};
  for (const sector of sectors) {
    const address = addresses.get(sector);
    if (address === undefined) shared[sector] = 'no data';
    else if (firsts.has(address)) shared[sector] = firsts.get(address);
    else firsts.set(address, sector);
  }
  return shared;
}

/** Only the sectors in which `original` has data count, as a receiver may fill holes with zeros. */
export async function expectSameSharing(copy, model, names, original = model) {
  const sectors = [...(await sectorAddresses(original, names)).keys()];
  const expected = sharing(sectors, await sectorAddresses(model, names));
  expect(sharing(sectors, await sectorAddresses(copy, names))).toEqual(expected);
}
