import { createHash } from 'node:crypto';

const [TYPE_MASK, FILE, DIRECTORY, SYMLINK] = [0o170000, 0o100000, 0o40000, 0o120000];

/** The inode number of the empty directory that stands, in a snapshot, for a nested subvolume. */
export const PLACEHOLDER = 2;

/** One file system under comparison. `top` is put before every path, and taken out of every result. */
export class Subject {
  handles = [];

  /** `errorFields` are those of an error that are compared. */
  constructor(fs, top, errorFields) {
    Object.assign(this, { fs, top, errorFields });
  }

  at = (path) => this.top + path;

  /** What a call gives or how it fails, in a form that can be compared. */
  async outcome(call) {
    try {
      return { value: this.#plain(await call(this)) };
    } catch (error) {
      if (!error.code) throw error;
      const fields = error.syscall && !error.code.startsWith('ERR_') ? this.errorFields : ['code'];
      return this.#plain(Object.fromEntries(fields.map((name) => [name, error[name]])));
    }
  }

  async closeAll() {
    for (const handle of this.handles.splice(0)) await handle?.close();
  }

  /** Everything below a directory, by path. */
  async tree(more = async () => ({}), path = '', found = {}) {
    const { fs, at } = this;
    const stats = await fs.lstat(at(path || '/'));
    if (stats.ino === PLACEHOLDER) return Object.assign(found, { [path]: { stats: { mode: '40755' } } });
    const type = stats.mode & TYPE_MASK;
    const node = { stats };
    if (type === SYMLINK) node.target = await fs.readlink(at(path));
    if (type === FILE) node.data = await fs.readFile(at(path));
    if (type === FILE || type === DIRECTORY) {
      node.xattrs = {};
      for (const name of await fs.listxattr(at(path || '/')))
        node.xattrs[name] = await fs.getxattr(at(path || '/'), name);
      Object.assign(node, await more(fs, at(path || '/')));
    }
    found[path] = this.#plain(node);
    if (type === DIRECTORY) {
      for (const name of await fs.readdir(at(`${path}/`))) await this.tree(more, `${path}/${name}`, found);
    }
    return found;
  }

  #plain(value) {
    if (typeof value === 'string') return this.top ? value.replaceAll(this.top, '') || (value && '/') : value;
    if (typeof value !== 'object' || value === null) return value;
    if (ArrayBuffer.isView(value))
      return `${value.byteLength} bytes, ${createHash('sha1').update(value).digest('hex')}`;
    if (Array.isArray(value)) return value.map((item) => this.#plain(item));
    if ('nlink' in value) {
      const { mode, nlink, uid, gid, rdev, size } = value;
      // An absolute target is longer by `top`.
      return { mode: mode.toString(8), nlink, uid, gid, rdev, size: (Number(mode) & TYPE_MASK) === SYMLINK ? 0 : size };
    }
    if ('parentPath' in value) {
      const kinds = ['File', 'Directory', 'SymbolicLink', 'FIFO', 'Socket', 'BlockDevice', 'CharacterDevice'];
      return this.#plain([value.parentPath, value.name, ...kinds.filter((kind) => value[`is${kind}`]())]);
    }
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, this.#plain(item)]));
  }
}
