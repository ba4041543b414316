// Random calls. Each row is `[weight, plan]`, and a plan gives `[arguments, (subject, ...arguments) => result]`.
import { SeededRandom } from '../../../src/base/random.js';
import { withFile } from '../../support/file-tree.js';
import { isLaterNode } from '../../support/host-node.js';
import { noise, prose } from '../../support/volume.js';

const SECTOR = 4096;
/** The last two have the same hash. */
const NAMES = ['a', 'b', 'c', 'é', 'vrsvxkqp', 'edknxurb'];

/**
 * Chooses arguments. On Linux nothing may lead out of the mount, so a path has at most one `..`, right after a name,
 * and a symlink's target ends in a name.
 */
export class Picker {
  /** Paths that existed a moment ago, so that most calls find something. */
  known = { any: [], files: [], directories: [], symlinks: [], marked: [] };

  constructor(seed) {
    this.random = new SeededRandom(seed);
  }

  below = (limit) => this.random.below(limit);
  oneOf = (...choices) => choices[this.below(choices.length)];
  chance = (percent) => this.below(100) < percent;
  name = () => this.oneOf(...NAMES);
  fresh = () => `${this.oneOf('', ...this.known.directories)}/${this.name()}`;
  plain = (kind = 'any') =>
    this.known[kind].length > 0 && this.chance(85) ? this.oneOf(...this.known[kind]) : this.fresh();
  odd = (path) =>
    this.chance(85) ? path : path + this.oneOf('/', '/.', '/..', `/../${this.name()}`, `//${this.name()}`);
  path = (kind) => this.odd(this.plain(kind));
  newPath = () => this.odd(this.fresh());
  target = () =>
    this.oneOf(this.name(), this.plain(), this.plain('directories'), `${this.name()}/../${this.name()}`) +
    (this.chance(10) ? '/' : '');
  size = () =>
    this.oneOf(
      0,
      1 + this.below(100),
      2048 + this.below(3) - 1,
      this.below(5 * SECTOR),
      this.sectors(),
      this.below(300_000),
    );
  sectors = () => this.below(6) * SECTOR;
  data = () => ({ length: this.size(), seed: this.below(3) });
  slot = () => this.below(4);
  position = () => (this.chance(30) ? null : this.size());
  xattr = () => `user.${this.oneOf('x', 'y')}`;
  marked = () => this.path(this.oneOf('any', 'marked'));
  range = () => ({
    sourceOffset: this.sectors(),
    targetOffset: this.sectors(),
    length: this.chance(80) ? SECTOR + this.sectors() : 1 + this.size(),
  });

  learn(tree) {
    const paths = Object.keys(tree).filter((path) => path !== '');
    const withMode = (prefix) => paths.filter((path) => prefix.test(tree[path].stats.mode));
    this.known = {
      any: paths,
      marked: paths.filter((path) => Object.keys(tree[path].xattrs ?? {}).length > 0),
      symlinks: withMode(/^12.{4}$/),
      files: withMode(/^10.{4}$/),
      directories: withMode(/^4.{4}$/).filter((path) => path.split('/').length < 5),
    };
  }

  /** A call from a table. */
  call(table) {
    const rows = Object.entries(table);
    let choice = this.below(rows.reduce((total, [, [weight]]) => total + weight, 0));
    const [name, [, plan, work]] = rows.find(([, [weight]]) => (choice -= weight) < 0);
    const args = plan(this);
    return { name, args, run: (subject) => work(subject, ...args) };
  }
}

const bytesOf = ({ length, seed }) => (seed ? noise : prose)(length, seed);
const byPath = (left, right) => (`${left.parentPath}/${left.name}` < `${right.parentPath}/${right.name}` ? -1 : 1);
const onPath =
  (name) =>
  ({ fs, at }, path, ...rest) =>
    fs[name](at(path), ...rest);
const onPaths =
  (name) =>
  ({ fs, at }, first, second, ...rest) =>
    fs[name](at(first), at(second), ...rest);
const onHandle =
  (work) =>
  ({ handles }, slot, ...rest) =>
    handles[slot] && work(handles[slot], ...rest);
const onFile =
  (name) =>
  ({ fs, at }, path, ...rest) =>
    withFile({ open: fs.openHandle ?? fs.open }, at(path), 'r+', (handle) => handle[name](...rest));

/** What the model knows too. */
export const BASIC_CALLS = {
  writeFile: [
    10,
    (pick) => [pick.newPath(), pick.data(), pick.oneOf('w', 'w', 'w', 'wx', 'a', 'r+', 'r')],
    ({ fs, at }, path, data, flag) => fs.writeFile(at(path), bytesOf(data), { flag }),
  ],
  appendFile: [
    3,
    (pick) => [pick.path('files'), pick.data()],
    ({ fs, at }, path, data) => fs.appendFile(at(path), bytesOf(data)),
  ],
  readFile: [4, (pick) => [pick.path()], onPath('readFile')],
  truncate: [3, (pick) => [pick.path('files'), pick.size()], onPath('truncate')],
  mkdir: [5, (pick) => [pick.newPath()], onPath('mkdir')],
  readdir: [2, (pick) => [pick.path()], onPath('readdir')],
  rmdir: [3, (pick) => [pick.path()], onPath('rmdir')],
  unlink: [5, (pick) => [pick.path()], onPath('unlink')],
  rename: [8, (pick) => [pick.path(), pick.chance(70) ? pick.newPath() : pick.path()], onPaths('rename')],
  link: [4, (pick) => [pick.path(pick.oneOf('any', 'files')), pick.newPath()], onPaths('link')],
  symlink: [
    3,
    (pick) => [pick.target(), pick.newPath()],
    ({ fs, at }, target, path) => fs.symlink(target.startsWith('/') ? at(target) : target, at(path)),
  ],
  readlink: [2, (pick) => [pick.path(pick.oneOf('any', 'symlinks'))], onPath('readlink')],
  stat: [2, (pick) => [pick.path()], onPath('stat')],
  lstat: [2, (pick) => [pick.path()], onPath('lstat')],
  chmod: [1, (pick) => [pick.path(), pick.below(0o1000)], onPath('chmod')],
  setxattr: [2, (pick) => [pick.path(), pick.xattr(), 'v'.repeat(pick.below(900))], onPath('setxattr')],
  getxattr: [2, (pick) => [pick.marked(), pick.xattr()], onPath('getxattr')],
  removexattr: [2, (pick) => [pick.marked(), pick.xattr()], onPath('removexattr')],
  open: [
    4,
    (pick) => [
      pick.slot(),
      pick.path(pick.oneOf('any', 'files')),
      pick.oneOf('r', 'r+', 'r+', 'w', 'w+', 'wx+', 'a', 'a+'),
    ],
    async ({ fs, at, handles }, slot, path, flags) => {
      const handle = await fs.open(at(path), flags);
      await handles[slot]?.close();
      handles[slot] = handle;
    },
  ],
  read: [
    4,
    (pick) => [pick.slot(), pick.size(), pick.position()],
    onHandle((handle, length, position) => handle.read(Buffer.alloc(length + 3), 3, length, position)),
  ],
  write: [
    8,
    (pick) => [pick.slot(), pick.data(), pick.position()],
    onHandle((handle, data, position) => handle.write(bytesOf(data), 0, data.length, position)),
  ],
  ftruncate: [2, (pick) => [pick.slot(), pick.size()], onHandle((handle, size) => handle.truncate(size))],
  fstat: [1, (pick) => [pick.slot()], onHandle((handle) => handle.stat())],
  fsync: [1, (pick) => [pick.slot()], onHandle((handle) => handle.sync())],
};

/** The rest of node:fs/promises. */
export const NODE_CALLS = {
  access: [1, (pick) => [pick.path(), pick.below(8)], onPath('access')],
  realpath: [2, (pick) => [pick.path()], onPath('realpath')],
  chmodSpecial: [1, (pick) => [pick.path(), pick.below(0o10000)], onPath('chmod')],
  chown: [2, (pick) => [pick.path(), pick.below(3) - 1, pick.below(3) - 1], onPath('chown')],
  lchown: [1, (pick) => [pick.path(), pick.below(3) - 1, pick.below(3) - 1], onPath('lchown')],
  utimes: [
    2,
    (pick) => [pick.oneOf('', 'l'), pick.path(), pick.below(2 ** 30) / 8],
    async ({ fs, at }, prefix, path, time) => {
      await fs[`${prefix}utimes`](at(path), time, new Date(time * 8));
      const { atimeMs, mtime } = await fs[`${prefix}stat`](at(path));
      return [atimeMs, mtime.getTime()];
    },
  ],
  mkdirAll: [
    2,
    (pick) => [`${pick.newPath()}/${pick.name()}`, { recursive: true, mode: pick.oneOf(0o777, 0o1750) }],
    onPath('mkdir'),
  ],
  readdirTypes: [
    2,
    (pick) => [pick.path('directories'), { withFileTypes: true, recursive: pick.chance(50) }],
    async ({ fs, at }, path, options) => {
      const entries = await fs.readdir(at(path), options);
      // Node 20 goes through the directories in another order.
      return isLaterNode || !options.recursive ? entries : entries.sort(byPath);
    },
  ],
  opendir: [
    1,
    (pick) => [pick.path('directories'), { recursive: pick.chance(50) }],
    async ({ fs, at }, path, options) => {
      const entries = [];
      for await (const entry of await fs.opendir(at(path), options)) entries.push(entry);
      return entries.sort(byPath);
    },
  ],
  rm: [2, (pick) => [pick.plain(), { recursive: pick.chance(40), force: pick.chance(50) }], onPath('rm')],
  copyFile: [4, (pick) => [pick.path('files'), pick.newPath(), pick.below(4)], onPaths('copyFile')],
  cp: [
    2,
    (pick) => [
      pick.plain(),
      pick.fresh(),
      { recursive: pick.chance(80), force: pick.chance(70), errorOnExist: pick.chance(30), verbatimSymlinks: true },
    ],
    onPaths('cp'),
  ],
  readv: [
    1,
    (pick) => [pick.slot(), pick.size(), pick.position()],
    onHandle((handle, length, position) => handle.readv([Buffer.alloc(5), Buffer.alloc(length)], position)),
  ],
  writev: [
    2,
    (pick) => [pick.slot(), pick.data(), pick.position()],
    onHandle((handle, data, position) => handle.writev([Buffer.from('head'), bytesOf(data)], position)),
  ],
  readRest: [1, (pick) => [pick.slot()], onHandle((handle) => handle.readFile())],
};

/** What btrfs adds. */
export const BTRFS_CALLS = {
  allocate: [
    3,
    (pick) => [pick.path('files'), pick.size(), pick.size(), { keepSize: pick.chance(50) }],
    onFile('allocate'),
  ],
  punchHole: [4, (pick) => [pick.path('files'), pick.size(), pick.size()], onFile('punchHole')],
  zeroRange: [
    3,
    (pick) => [pick.path('files'), pick.size(), pick.size(), { keepSize: pick.chance(50) }],
    onFile('zeroRange'),
  ],
  reflink: [6, (pick) => [pick.plain('files'), pick.plain('files'), pick.range()], onPaths('reflink')],
  dedupe: [
    3,
    (pick) => [pick.plain('files'), pick.plain('files'), { ...pick.range(), length: SECTOR + pick.sectors() }],
    onPaths('dedupe'),
  ],
  subvolume: [1, (pick) => [pick.fresh()], async ({ fs, at }, path) => void (await fs.subvolumes.create(at(path)))],
  snapshot: [
    1,
    (pick) => [pick.oneOf('/', pick.plain('directories')), pick.fresh(), { readOnly: pick.chance(20) }],
    async ({ fs, at }, source, target, options) => void (await fs.subvolumes.snapshot(at(source), at(target), options)),
  ],
  setFlags: [
    3,
    (pick) => [
      pick.plain(),
      pick.oneOf({ nodatacow: pick.chance(70) }, { immutable: pick.chance(15) }, { appendOnly: pick.chance(15) }),
    ],
    onPath('setFlags'),
  ],
};
