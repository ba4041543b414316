// Where the space went. Each extent's bytes on disk are divided evenly among the files that use it, so the parts add up
// to what the volume stores, however many snapshots there are.
import { joinPath } from './dom.js';

/** Only the largest files are named. The others count as one part of their subvolume. */
const NAMED_FILES = 20_000;

/** A directory, a file, or a part without a `path`. `shared` is how much of `bytes` lies in shared extents. */
const newPart = (name, path) => ({ name, path, bytes: 0, shared: 0, children: new Map() });

/** `names` leads to the directory or file, and `rest` names a part of it that has no path. */
function charge(top, names, { bytes, shared }, rest) {
  const chain = [top];
  const descend = (key, name, path) => {
    const { children } = chain.at(-1);
    if (!children.has(key)) children.set(key, newPart(name, path));
    chain.push(children.get(key));
  };
  for (const name of names) descend(name, name, joinPath(chain.at(-1).path, name));
  if (rest) descend(`/${rest}`, rest);
  for (const part of chain) {
    part.bytes += bytes;
    part.shared += shared;
  }
}

const split = (path = '/') => path.split('/').filter(Boolean);

export const partAt = (top, path) => split(path).reduce((part, name) => part?.children.get(name), top);

/** One pass over all extents, which gives the tree of parts. */
export async function measureSpace(explorer, { onProgress }) {
  const { fs, used: total } = explorer;
  const top = newPart('', '/');
  const files = new Map();
  let done = 0;
  for await (const batch of fs.backrefs.extents().batches()) {
    for (const { length, level, references } of batch) {
      done += length;
      const owners = new Map(references.map((reference) => [`${reference.root} ${reference.inode}`, reference]));
      if (owners.size === 0)
        charge(top, [], { bytes: length, shared: 0 }, level === undefined ? 'being deleted' : 'metadata');
      for (const [key, { root, inode }] of owners) {
        if (!files.has(key)) files.set(key, { root, inode, bytes: 0, shared: 0 });
        files.get(key).bytes += length / owners.size;
        if (owners.size > 1) files.get(key).shared += length / owners.size;
      }
    }
    onProgress({ done: done / 2, total });
  }
  const largestFirst = [...files.values()].sort((first, second) => second.bytes - first.bytes);
  for (const [index, file] of largestFirst.entries()) {
    const [path] = index < NAMED_FILES ? await fs.backrefs.paths(file.root, file.inode) : [];
    charge(top, [...split(explorer.roots.get(file.root)), ...split(path)], file, path ? undefined : 'other files');
    if (index % 256 === 0) onProgress({ done: 1 + Math.min(1, index / Math.min(files.size, NAMED_FILES)), total: 2 });
  }
  return top;
}
