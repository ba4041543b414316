// The answers to every query, from a walk down every tree. It follows no backref.

import { ItemType } from '../../src/format/constants.js';
import { ExtentKind, readFileExtent } from '../../src/format/file-extent.js';
import { FIRST_KEY, LAST_KEY } from '../../src/format/key.js';
import { blockSharing } from '../../src/space/extent-lookup.js';
import { scan } from '../../src/tree/cursor.js';
import { asReader } from './tasks.js';

export const byPlace = (a, b) => a.root - b.root || a.inode - b.inode || a.offset - b.offset;

function entry(map, key, make) {
  if (!map.has(key)) map.set(key, make());
  return map.get(key);
}

/**
 * Gives `extents` (by address: length, level, roots, references and holders) and `files` (by `root/inode`: the items in
 * order). No deleted subvolume may be waiting to be dropped.
 */
export function scanEverything(fs) {
  return asReader(fs, function* ({ forest, space }) {
    const ids = [1, 3];
    yield* scan(forest.root, FIRST_KEY, LAST_KEY, (leaf, slot) => {
      if (leaf.type(slot) === ItemType.ROOT_ITEM) ids.push(leaf.objectId(slot));
    });
    const extents = new Map();
    const files = new Map();
    const note = (address, length, level, root) => {
      const extent = entry(extents, address, () => ({
        address,
        length,
        level,
        roots: [],
        references: [],
        holders: new Set(),
      }));
      if (!extent.roots.includes(root)) extent.roots.push(root);
      return extent;
    };
    const visitLeaf = function* (leaf, root) {
      const { fullBackref } = yield* blockSharing(yield* forest.tree(2), space?.delayed, leaf.address);
      for (let slot = 0; slot < leaf.count; slot++) {
        if (leaf.type(slot) !== ItemType.EXTENT_DATA) continue;
        const [inode, offset] = [leaf.objectId(slot), leaf.offset(slot)];
        const item = readFileExtent(leaf.view, leaf.dataAt(slot));
        entry(files, `${root}/${inode}`, () => []).push({ start: offset, ...item });
        if (item.address === 0) continue;
        const extent = note(item.address, item.diskBytes, undefined, root);
        extent.compressed = item.compression !== 0;
        extent.references.push({ root, inode, offset, length: item.length, extentOffset: item.offset });
        // Under a leaf with full backrefs the format knows only the leaf, and so does Linux's idea of sharing.
        extent.holders.add(fullBackref ? `${root} leaf ${leaf.address}` : `${root} ${inode} ${offset - item.offset}`);
      }
    };
    const visit = function* (block, root) {
      note(block.address, block.bytes.length, block.level, root);
      if (block.level === 0) return yield* visitLeaf(block, root);
      for (let slot = 0; slot < block.count; slot++) yield* visit(yield* forest.store.child(block, slot), root);
    };
    for (const id of ids.sort((a, b) => a - b)) yield* visit(yield* (yield* forest.tree(id)).top(), id);
    for (const { references } of extents.values()) references.sort(byPlace);
    return { extents, files };
  });
}

/** What `fiemap` must give for a file that has no dirty data. */
export function expectedMap({ extents, files }, root, inode) {
  const map = [];
  for (const item of files.get(`${root}/${inode}`) ?? []) {
    let flags = item.compression ? 0x8 : 0;
    if (item.kind === ExtentKind.INLINE) map.push({ offset: 0, address: 0, length: 4096, flags: flags | 0x300 });
    if (item.address === 0) continue;
    if (item.kind === ExtentKind.PREALLOC) flags |= 0x800;
    if (extents.get(item.address).holders.size > 1) flags |= 0x2000;
    const address = item.address + (item.compression ? 0 : item.offset);
    const last = map.at(-1);
    if (last?.flags === flags && last.offset + last.length === item.start && last.address + last.length === address) {
      last.length += item.length;
    } else map.push({ offset: item.start, address, length: item.length, flags });
  }
  if (map.length > 0) map.at(-1).flags |= 1;
  return map;
}

/** What `inodes` must give for the byte at `position` in an extent. */
export function expectedInodes({ references, compressed }, position) {
  const whole = position === undefined || compressed;
  return references
    .filter(({ extentOffset, length }) => whole || (position >= extentOffset && position < extentOffset + length))
    .map(({ root, inode, offset, extentOffset }) => ({
      root,
      inode,
      offset: whole ? offset : offset + position - extentOffset,
    }))
    .sort(byPlace);
}
