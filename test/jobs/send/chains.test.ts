import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { FiemapFlag } from 'btrfs-ts';
import { assertInvariants } from 'btrfs-ts/testing';
import { holds } from '../../support/property.js';
import { newVolume } from '../../support/volume.js';
import { chains, DATA_HEAVY, EVERY_KIND, makeChain, RENAME_HEAVY } from './edits.js';
import { describeTree, expectSameSharing, walk, xattrsOf } from './trees.js';

/** Every name as its directory's inode number and its text, with all that `diff` looks at. */
async function inventory(fs, top) {
  const paths = await walk(fs, top);
  const identity = ({ ino, birthtimeNs }) => `${ino}.${birthtimeNs}`;
  const names = new Map();
  for (const [path, stats] of paths) {
    const cut = path.lastIndexOf('/');
    const state = [stats.mode, stats.uid, stats.gid, JSON.stringify(await xattrsOf(fs, top + path))];
    if (!stats.isDirectory()) state.push(stats.size, stats.mtimeNs);
    for (const { offset, address, length, flags } of stats.isFile() ? await fs.fiemap(top + path).toArray() : []) {
      state.push(offset, address, length, flags & FiemapFlag.UNWRITTEN);
    }
    const key = `${identity(stats)} ${identity(paths.get(path.slice(0, cut) || '/'))} ${path.slice(cut)}`;
    names.set(key, { path, inode: identity(stats), state: state.join() });
  }
  return names;
}

async function expectTrueDiff(fs, from, to) {
  const [before, after] = [await inventory(fs, from), await inventory(fs, to)];
  const only = (names, other) => [...names].filter(([key]) => !other.has(key)).map(([, name]) => name);
  const [gone, come] = [only(before, after), only(after, before)];
  const listed = await fs.diff(from, to).toArray();
  const of = (change) => listed.filter((entry) => entry.change === change);
  const paths = (list) => list.map(({ path }) => path).sort();

  expect(paths([...of('removed'), ...of('renamed').map(({ from }) => ({ path: from }))])).toEqual(paths(gone));
  expect(paths([...of('added'), ...of('renamed')])).toEqual(paths(come));
  const inodeAt = (names, wanted) => names.find(({ path }) => path === wanted).inode;
  for (const { path, from } of of('renamed')) expect(inodeAt(come, path)).toBe(inodeAt(gone, from));
  const removedInodes = of('removed').map(({ path }) => inodeAt(gone, path));
  for (const { path } of of('added')) expect(removedInodes).not.toContain(inodeAt(come, path));
  const states = new Map([...before.values()].map(({ inode, state }) => [inode, state]));
  const modified = [...after.values()].filter(({ inode, state }) => (states.get(inode) ?? state) !== state);
  expect(paths(of('modified'))).toEqual(paths(modified).filter((path) => !paths(of('added')).includes(path)));
}

/** Sends the chain forwards or backwards, each snapshot with the one before as its parent. */
async function replicate(rounds, backwards, settings, options) {
  const { fs: source } = await makeChain(rounds, settings);
  const { fs: target, device } = await newVolume({ format: settings.format });
  const names = rounds.map((_, index) => String(index));
  let parent;
  for (const name of backwards ? names.reverse() : names) {
    await target.receive(source.send(`/${name}`, { parent, ...options }), '/');
    expect(await describeTree(target, `/${name}`)).toEqual(await describeTree(source, `/${name}`));
    const pair = [parent?.slice(1) ?? [], name].flat();
    if (!settings.options) await expectSameSharing(target, source, pair);
    if (parent) await expectTrueDiff(source, parent, `/${name}`);
    parent = `/${name}`;
  }
  await Promise.all([source.unmount(), target.unmount()]);
  await assertInvariants(device, { data: true });
}

describe('chains of random snapshots between two of our volumes', () => {
  const versions = fc.constantFrom(1, 2);

  it('survive renames, and diff agrees with a walk of both trees', () =>
    holds(
      fc.asyncProperty(chains(RENAME_HEAVY, { rounds: 5, edits: 40 }), fc.boolean(), (rounds, backwards) =>
        replicate(rounds, backwards, {}, {}),
      ),
      25,
    ));

  it.each([
    ['every kind of change', EVERY_KIND],
    ['holes, preallocation and shared extents', DATA_HEAVY],
  ])('survive %s', (_, kinds) =>
    holds(
      fc.asyncProperty(
        chains(kinds, { rounds: 4, edits: 30 }),
        fc.boolean(),
        versions,
        fc.boolean(),
        (rounds, backwards, version, noHoles) =>
          replicate(rounds, backwards, { format: { features: { noHoles } } }, { version }),
      ),
      10,
    ),
  );

  it('survive compression, passed through or not', () =>
    holds(
      fc.asyncProperty(
        chains(DATA_HEAVY, { rounds: 4, edits: 20 }),
        fc.constantFrom('zstd', 'lzo', 'zlib'),
        fc.boolean(),
        (rounds, compress, compressedData) => replicate(rounds, false, { options: { compress } }, { compressedData }),
      ),
      10,
    ));
});
