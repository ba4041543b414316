// One description of a tree of files, from `node:fs/promises` and from a volume alike.
import { createHash } from 'node:crypto';

const digest = (bytes) => createHash('sha1').update(bytes).digest('hex');

/** A line for each path below `root`: mode, owner, and for all but directories links, size and contents. */
export async function listTree(fs, root = '', { times = false } = {}) {
  const lines = {};
  const visit = async (path) => {
    const stats = await fs.lstat(root + path, { bigint: true });
    const parts = [stats.mode.toString(8), `${stats.uid}:${stats.gid}`];
    if (!stats.isDirectory()) parts.push(stats.nlink, stats.size, times ? stats.mtimeNs : '');
    if (stats.isFile()) parts.push(digest(await fs.readFile(root + path)));
    if (stats.isSymbolicLink()) parts.push(await fs.readlink(root + path));
    lines[path] = parts.join(' ');
    if (stats.isDirectory()) await visitChildren(path);
  };
  const visitChildren = (path) =>
    fs.readdir(root + path || '/').then((names) => Promise.all(names.map((name) => visit(`${path}/${name}`))));
  await visitChildren('');
  return lines;
}

/** Opens a file for `work`, and closes it. */
export async function withFile(fs, path, flags, work) {
  const handle = await fs.open(path, flags);
  try {
    return await work(handle);
  } finally {
    await handle.close();
  }
}

/** Writes `data` at `position` in a file, which is made if it is missing. */
export function writeAt(fs, path, position, data) {
  const [readWrite, create] = [2, 64];
  return withFile(fs, path, readWrite | create, (handle) => handle.write(data, 0, data.length, position));
}
