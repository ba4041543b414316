// A plain model of Linux's file calls, on ordinary objects. It stands in where Linux cannot mount, and gives the serial
// results that concurrent calls are held to.

const [FILE, DIRECTORY, SYMLINK, TYPE_MASK] = [0o100000, 0o40000, 0o120000, 0o170000];

function fail(code) {
  throw Object.assign(new Error(code), { code });
}

const is = (node, type) => (node?.mode & TYPE_MASK) === type;
const newNode = (mode) => ({
  mode,
  nlink: 1,
  uid: 0,
  gid: 0,
  data: Buffer.alloc(0),
  entries: new Map(),
  xattrs: new Map(),
});
const resized = (data, size) => Buffer.concat([data], size);

function statsOf({ mode, nlink, uid, gid, data, entries }) {
  const size = [...entries.keys()].reduce((total, name) => total + 2 * Buffer.byteLength(name), data.length);
  return { mode, nlink, uid, gid, size, rdev: 0 };
}

class ModelHandle {
  position = 0;

  constructor(node, flags) {
    Object.assign(this, {
      node,
      readable: /r|\+/.test(flags),
      writable: /[wa+]/.test(flags),
      appends: flags[0] === 'a',
    });
  }

  read(buffer, offset, length, position) {
    if (length === 0) return { bytesRead: 0, buffer };
    if (!this.readable) fail('EBADF');
    if (is(this.node, DIRECTORY)) fail('EISDIR');
    const part = this.node.data.subarray(position ?? this.position).subarray(0, length);
    if (position === null) this.position += part.length;
    return { bytesRead: part.copy(buffer, offset), buffer };
  }

  write(buffer, offset = 0, length = buffer.length, position = null) {
    if (length === 0) return { bytesWritten: 0, buffer };
    if (!this.writable) fail('EBADF');
    const { node } = this;
    const start = this.appends ? node.data.length : (position ?? this.position);
    node.data = resized(node.data, Math.max(node.data.length, start + length));
    buffer.copy(node.data, start, offset, offset + length);
    if (position === null) this.position = start + length;
    return { bytesWritten: length, buffer };
  }

  truncate(size) {
    if (!this.writable) fail('EINVAL');
    this.node.data = resized(this.node.data, size);
  }

  stat() {
    return statsOf(this.node);
  }

  sync() {}
  close() {}
}

export class Model {
  top = newNode(DIRECTORY | 0o755);
  subvolumes = {
    snapshot: (source, target) => this.#make(target, structuredCopy(this.#node(source))),
  };

  open(path, flags) {
    const [creates, exclusive] = [/[wa]/.test(flags), flags.includes('x')];
    const place = this.#locate(path, exclusive ? 'never' : 'always', creates);
    if (place.node && exclusive) fail('EEXIST');
    const node = place.node || !creates ? existing(place) : add(place, newNode(FILE | 0o644));
    if (is(node, DIRECTORY) && flags !== 'r') fail('EISDIR');
    if (flags[0] === 'w') node.data = Buffer.alloc(0);
    return new ModelHandle(node, flags);
  }

  readFile(path) {
    const node = this.#node(path);
    return is(node, DIRECTORY) ? fail('EISDIR') : node.data;
  }

  writeFile(path, data, { flag = 'w' } = {}) {
    this.open(path, flag).write(data);
  }

  appendFile(path, data) {
    this.writeFile(path, data, { flag: 'a' });
  }

  truncate(path, size) {
    this.open(path, 'r+').truncate(size);
  }

  stat(path) {
    return statsOf(this.#node(path));
  }

  lstat(path) {
    return statsOf(this.#node(path, 'slashed'));
  }

  chmod(path, mode) {
    const node = this.#node(path);
    node.mode = (node.mode & TYPE_MASK) | mode;
  }

  mkdir(path) {
    this.#make(path, newNode(DIRECTORY | 0o755));
  }

  readdir(path) {
    const node = this.#node(path);
    return is(node, DIRECTORY) ? [...node.entries.keys()].sort() : fail('ENOTDIR');
  }

  symlink(target, path) {
    this.#make(path, { ...newNode(SYMLINK | 0o777), data: Buffer.from(target) });
  }

  readlink(path) {
    const node = this.#node(path, 'slashed');
    return is(node, SYMLINK) ? String(node.data) : fail('EINVAL');
  }

  link(path, newPath) {
    const node = this.#node(path, 'slashed');
    const place = this.#vacancy(newPath, false);
    if (is(node, DIRECTORY)) fail('EPERM');
    add(place, node).nlink++;
  }

  unlink(path) {
    const place = this.#locate(path, 'never');
    if (is(existing(place), DIRECTORY)) fail('EISDIR');
    remove(place).nlink--;
  }

  rmdir(path) {
    const place = this.#locate(path, 'never');
    if (isDots(place)) fail(place.name === '.' ? 'EINVAL' : 'ENOTEMPTY');
    if (!is(existing(place), DIRECTORY)) fail('ENOTDIR');
    if (place.node.entries.size > 0) fail('ENOTEMPTY');
    remove(place).nlink--;
  }

  rename(path, newPath) {
    const [from, to] = [this.#locate(path, 'never'), this.#locate(newPath, 'never')];
    if (isDots(from) || isDots(to)) fail('EBUSY');
    const node = existing({ node: from.node });
    if (to.above.includes(node)) fail('EINVAL');
    if (from.above.includes(to.node)) fail('ENOTEMPTY');
    if ((from.slashed || to.slashed) && !is(node, DIRECTORY)) fail('ENOTDIR');
    if (node === to.node) return;
    if (to.node && is(node, DIRECTORY) !== is(to.node, DIRECTORY)) fail(is(node, DIRECTORY) ? 'ENOTDIR' : 'EISDIR');
    if (to.node?.entries.size > 0) fail('ENOTEMPTY');
    if (to.node) to.node.nlink--;
    add(to, remove(from));
  }

  setxattr(path, name, value) {
    this.#node(path).xattrs.set(name, Buffer.from(value));
  }

  getxattr(path, name) {
    return this.#node(path).xattrs.get(name) ?? fail('ENODATA');
  }

  listxattr(path) {
    return [...this.#node(path).xattrs.keys()];
  }

  removexattr(path, name) {
    if (!this.#node(path).xattrs.delete(name)) fail('ENODATA');
  }

  #node(path, follow = 'always') {
    return existing(this.#locate(path, follow));
  }

  #make(path, node) {
    add(this.#vacancy(path, is(node, DIRECTORY)), node);
  }

  #vacancy(path, forDirectory) {
    const place = this.#locate(path, 'never');
    if (place.node) fail('EEXIST');
    return place.slashed && !forDirectory ? fail('ENOENT') : place;
  }

  /** The last name of a path, what it leads to, and the directories above it. */
  #locate(path, follow, creates = false) {
    const above = [this.top];
    const names = path.split('/').filter(Boolean);
    let slashed = path.endsWith('/');
    for (let links = 0; ;) {
      const name = names.shift() ?? '.';
      const last = names.length === 0;
      if (last && creates && slashed && !isDots({ name })) fail('EISDIR');
      const node = name === '.' ? above.at(-1) : name === '..' ? above.at(-2) : above.at(-1).entries.get(name);
      if (is(node, SYMLINK) && (!last || follow === 'always' || (follow === 'slashed' && slashed))) {
        if (++links > 40) fail('ELOOP');
        const target = String(node.data);
        if (target.startsWith('/')) above.length = 1;
        slashed ||= last && target.endsWith('/');
        names.unshift(...target.split('/').filter(Boolean));
      } else if (last) return { above, name, node, slashed };
      else if (!is(node, DIRECTORY)) fail(node ? 'ENOTDIR' : 'ENOENT');
      else if (name === '..') above.pop();
      else if (name !== '.') above.push(node);
    }
  }
}

const isDots = ({ name }) => name === '.' || name === '..';

function existing({ node, slashed }) {
  if (!node) fail('ENOENT');
  return slashed && !is(node, DIRECTORY) ? fail('ENOTDIR') : node;
}

function add({ above, name }, node) {
  above.at(-1).entries.set(name, node);
  return node;
}

function remove({ above, name, node }) {
  above.at(-1).entries.delete(name);
  return node;
}

function structuredCopy(node) {
  const entries = new Map([...node.entries].map(([name, inner]) => [name, structuredCopy(inner)]));
  return { ...node, entries, xattrs: new Map(node.xattrs) };
}
