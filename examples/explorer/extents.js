// A file's extents as a bar, and the owners of the one that is clicked.
import { FiemapFlag } from 'btrfs-ts';
import { arrowKeys, element, formatSize, legend, markCurrent, visible } from './dom.js';
import { fillList, runTask } from './tasks.js';

/** More than this could not be told apart in the bar. */
const EXTENTS_AT_ONCE = 80;
const KINDS = {
  exclusive: 'exclusive',
  shared: 'shared',
  compressed: 'compressed',
  preallocated: 'preallocated',
  hole: 'hole',
};

function kindsOf({ flags }) {
  if (flags === undefined) return ['hole'];
  const kinds = [flags & FiemapFlag.DATA_INLINE ? 'inline' : flags & FiemapFlag.SHARED ? 'shared' : 'exclusive'];
  if (flags & FiemapFlag.ENCODED) kinds.push('compressed');
  if (flags & FiemapFlag.UNWRITTEN) kinds.push('preallocated');
  return kinds;
}

/** The extents from `start` on, with the holes between them. `more` tells whether some were left out. */
async function readPieces(fs, path, start, size) {
  const pieces = [];
  let end = start;
  const addHole = (to) => to > end && pieces.push({ offset: end, length: to - end });
  for await (const extent of fs.fiemap(path, { start })) {
    if (pieces.length >= EXTENTS_AT_ONCE) return { pieces, end, more: true };
    addHole(extent.offset);
    pieces.push(extent.flags & FiemapFlag.DATA_INLINE ? { ...extent, length: size } : extent);
    end = extent.offset + extent.length;
  }
  addHole(size);
  return { pieces, end: pieces.length === 0 ? end : pieces.at(-1).offset + pieces.at(-1).length, more: false };
}

/** `starts` holds where this page of extents begins, after those of the earlier pages. */
export function showExtents(explorer, pane, path, size, starts = [0]) {
  return runTask('extents', 'Mapping the extents', async ({ signal }) => {
    const { pieces, end, more } = await readPieces(explorer.fs, path, starts.at(-1), size);
    signal.throwIfAborted();
    if (pieces.length === 0) return;
    const owners = element('div.owners', {}, element('p.muted', {}, 'Click an extent to see all who own it.'));
    const bar = element('div.bar', { role: 'group', ariaLabel: 'Extents' });
    for (const piece of pieces) {
      const kinds = kindsOf(piece);
      const title = `${formatSize(piece.length)} at ${formatSize(piece.offset)}: ${kinds.join(', ')}`;
      const onclick = ({ currentTarget }) => {
        markCurrent(bar, (button) => button === currentTarget);
        return showOwners(explorer, owners, piece, title);
      };
      bar.append(
        element(`button.${kinds.join('.')}`, {
          title,
          ariaLabel: title,
          onclick,
          style: { 'flex-grow': piece.length },
        }),
      );
    }
    const turn = (text, to) => {
      const onclick = () =>
        showExtents(explorer, pane, path, size, to).then(() => pane.querySelector('.bar button').focus());
      return element('button', { onclick }, text);
    };
    pane.replaceChildren(
      element('h2', {}, 'Extents'),
      arrowKeys(bar),
      element(
        'div.axis',
        {},
        element('span', {}, formatSize(starts.at(-1))),
        starts.length > 1 && turn('Earlier', starts.slice(0, -1)),
        more && turn('Later', [...starts, end]),
        element('span', {}, formatSize(end)),
      ),
      legend(KINDS),
      owners,
    );
  });
}

/** Fiemap joins neighbours, so one piece may be several extents. A compressed one is shorter on disk than in the file. */
async function findOwners({ fs }, { address, length, flags }) {
  const owners = new Map();
  let stored = 0;
  for await (const extent of fs.backrefs.extents({ start: address, length: flags & FiemapFlag.ENCODED ? 1 : length })) {
    stored += extent.length;
    for (const { root, inode, length } of extent.references) {
      const owner = owners.get(`${root} ${inode}`) ?? { root, inode, bytes: 0 };
      owner.bytes += length;
      owners.set(`${root} ${inode}`, owner);
    }
  }
  return { owners: [...owners.values()], stored };
}

function showOwners(explorer, pane, piece, title) {
  return runTask('owners', 'Finding the owners', async ({ signal }) => {
    const say = (text, ...more) =>
      pane.replaceChildren(element('p', {}, element('b', {}, title), element('span.muted', {}, text)), ...more);
    if (piece.flags === undefined) return say('It takes no space, and reads as zeros.');
    if (piece.address === 0) return say('It lies in a tree leaf, beside the inode.');
    const { owners, stored } = await findOwners(explorer, piece);
    const row = async ({ root, inode, bytes }) => {
      const paths = (await explorer.fs.backrefs.paths(root, inode)).map((path) => explorer.fullPath(root, path));
      const name = paths.map(visible).join(', ') || `deleted inode ${inode}`;
      const parts = [element('span.name', { title: name }, name), element('span.figure', {}, formatSize(bytes))];
      return paths.length > 0 ? explorer.link(paths[0], 'row', ...parts) : element('div.row', {}, ...parts);
    };
    const list = element('div.list', { role: 'group', ariaLabel: 'Owners' });
    await fillList(list, owners, row, signal);
    const count = owners.length === 1 ? '1 file' : `${owners.length} files`;
    say(`It lies in ${formatSize(stored)} at address ${piece.address.toLocaleString('en')}, used by ${count}:`, list);
  });
}
