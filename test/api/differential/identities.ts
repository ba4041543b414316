// Random calls by root and three users, through views and on a Linux mount.
import { readFileSync } from 'node:fs';
import { MemoryDevice, mkfs } from 'btrfs-ts';
import { expect } from 'vitest';
import { SeededRandom } from '../../../src/base/random.js';
import { ACCESS_ACL, acl, CAPABILITY, DEFAULT_ACL } from '../../support/acls.js';
import { withLinuxMount } from '../../support/judges.js';
import { withVolume } from '../../support/volume.js';
import { startPython } from './linux-files.js';

const PEOPLE = [
  { uid: 0, gid: 0, groups: [], umask: 0 },
  { uid: 1001, gid: 101, groups: [], umask: 0o022 },
  { uid: 1002, gid: 102, groups: [101], umask: 0o002 },
  { uid: 1003, gid: 103, groups: [101, 102], umask: 0o077 },
];
const UIDS = PEOPLE.map(({ uid }) => uid);
const GIDS = PEOPLE.map(({ gid }) => gid);
const XATTRS = ['user.a', 'user.a', 'trusted.a', 'security.a', 'security.capability', ACCESS_ACL, DEFAULT_ACL];
const CALLS_PER_LOOK = 40;
const PLACEHOLDER = 2;
const KEEP_SIZE = 1;
const PUNCH_HOLE = 2 | KEEP_SIZE;

async function withHandle(files, path, flag, work = () => undefined) {
  const handle = await files.open(path, flag);
  try {
    await work(handle);
  } finally {
    await handle.close();
  }
}

/** Our side of the calls in user-calls.py, where it is not the call of the same name. */
const OURS = {
  lstat: (files, path) => files.lstat(path).then(({ mode, uid, gid }) => [mode, uid, gid]),
  open: withHandle,
  writeFile: (files, path, text, flag, mode) => files.writeFile(path, text, { flag, mode }),
  readFile: (files, path) => files.readFile(path, 'hex'),
  utimes: (files, path) => files.utimes(path, 1, 2),
  mknod: (files, path, mode, major, minor) => files.mknod(path, mode, { major, minor }),
  fallocate: (files, path, mode, at, length) =>
    withHandle(files, path, 'r+', (file) =>
      mode === PUNCH_HOLE ? file.punchHole(at, length) : file.allocate(at, length, { keepSize: mode === KEEP_SIZE }),
    ),
  getFlags: async (files, path) => ({ ...(await files.getFlags(path)), nodatasum: undefined }),
  lgetxattr: async (files, path, name) => (await files.lgetxattr(path, name)).toString('hex'),
  lsetxattr: (files, path, name, value) => files.lsetxattr(path, name, Buffer.from(value, 'hex')),
  llistxattr: async (files, path) => (await files.llistxattr(path)).sort(),
  subvolume: async (files, path) => void (await files.subvolumes.create(path)),
  snapshot: async (files, source, path) => void (await files.subvolumes.snapshot(source, path)),
  setReadOnly: (files, path, readOnly) => files.subvolumes.setReadOnly(path, readOnly),
};

const askOurs = (files, name, ...args) => (OURS[name] ? OURS[name](files, ...args) : files[name](...args));
const outcomeOf = (promise) =>
  promise.then(
    (value) => ({ value }),
    ({ code, message }) => ({ code: code ?? message }),
  );

function callsOver(random, paths) {
  const one = (list) => list[random.below(list.length)];
  const old = () => one(paths.all) + (random.below(25) === 0 ? one(['/.', '/..', '/none']) : '');
  const file = () => one(paths.files.length > 0 ? paths.files : paths.all);
  const fresh = () => `${one(paths.directories)}/${one('abcd')}`.replace('//', '/');
  const bits = () => one([7, 7, 7, 6, 5, random.below(8)]);
  const mode = () => (one([0, 0, random.below(8)]) << 9) | (bits() << 6) | (bits() << 3) | bits();
  const someAcl = () => {
    const named = (kind, ids) => ids.filter(() => random.below(3) === 0).map((id) => `${kind}:${id}:${bits()}`);
    const mask = random.below(5) > 0 ? [`m::${bits()}`] : [];
    const rules = [`u::${bits()}`, ...named('u', UIDS), `g::${bits()}`, ...named('g', GIDS), ...mask, `o::${bits()}`];
    return acl((random.below(20) === 0 ? rules.reverse() : rules).join()).toString('hex');
  };
  const setting = (path, name) => {
    const value = name.startsWith('system.') ? someAcl() : CAPABILITY.toString('hex');
    return ['lsetxattr', path, name, value];
  };
  return [
    () => ['mkdir', fresh(), mode()],
    () => ['mkdir', fresh(), 0o777],
    () => ['writeFile', fresh(), one(['', 'text']), one(['w', 'wx', 'a']), mode()],
    () => ['writeFile', file(), one(['', 'more']), one(['w', 'a']), mode()],
    () => ['symlink', old(), fresh()],
    () => ['mknod', fresh(), 0o100000 | mode(), 0, 0],
    () => ['link', old(), fresh()],
    () => ['rename', old(), one([old, fresh, fresh])()],
    () => [one(['unlink', 'rmdir']), old()],
    () => ['chmod', old(), mode()],
    () => ['chmod', file(), mode() | one([0o2000, 0o4000, 0o6000])],
    () => [one(['chown', 'lchown']), old(), one([-1, -1, ...UIDS]), one([-1, ...GIDS])],
    () => ['utimes', old()],
    () => ['truncate', file(), random.below(9)],
    () => ['fallocate', file(), one([0, KEEP_SIZE, PUNCH_HOLE]), 0, 4],
    () => ['open', old(), one(['r', 'r+'])],
    () => [one(['readFile', 'readdir', 'lstat', 'llistxattr']), old()],
    () => ['access', old(), random.below(8)],
    () => setting(old(), one(XATTRS)),
    () => setting(old(), ACCESS_ACL),
    () => setting(one(paths.directories), DEFAULT_ACL),
    () => setting(file(), 'security.capability'),
    () => [one(['lgetxattr', 'lgetxattr', 'lremovexattr']), old(), one(XATTRS)],
    () =>
      one([
        () => ['setFlags', file(), { [one(['immutable', 'appendOnly', 'nocompress'])]: random.below(3) === 0 }],
        () => ['getFlags', file()],
        () => [
          'mknod',
          `${one(paths.directories)}/node`,
          one([0o010000, 0o020000, 0o060000]) | mode(),
          one([0, 240]),
          0,
        ],
        () => ['subvolume', fresh()],
        () => ['snapshot', one(paths.subvolumes), fresh()],
        () => ['setReadOnly', one(paths.subvolumes.slice(-1)), paths.subvolumes.length > 1 && random.below(3) === 0],
      ])(),
  ];
}

/** Owners, modes and xattrs of every path, as root sees them. `paths` is filled with what further calls may use. */
async function survey(ask, paths, path = '/', tree = {}) {
  const stats = await ask('lstat', path);
  const xattrs = {};
  for (const name of await ask('llistxattr', path)) xattrs[name] = await ask('lgetxattr', path, name);
  tree[path] = { mode: stats[0].toString(8), owner: stats.slice(1).join(':'), xattrs };
  if (stats[0] >> 12 !== 4) return tree;
  for (const name of await ask('readdir', path)) {
    const child = `${path === '/' ? '' : path}/${name}`;
    if (paths.has(child)) await survey(ask, paths, child, tree);
  }
  return tree;
}

/** Leaves out what docs/differences.md lists: a snapshot's placeholders, and opening a FIFO or device. */
async function listPaths(fs) {
  const paths = { all: ['/'], files: [], directories: ['/'], subvolumes: ['/'], compared: new Set() };
  for (const { parentPath, name } of await fs.readdir('/', { recursive: true, withFileTypes: true })) {
    const path = `${parentPath === '/' ? '' : parentPath}/${name}`;
    const stats = await fs.lstat(path);
    if (stats.ino === PLACEHOLDER) continue;
    paths.compared.add(path);
    if (name !== 'node') paths.all.push(path);
    if (stats.isFile()) paths.files.push(path);
    if (stats.isDirectory()) paths.directories.push(path);
    if (stats.ino === 256) paths.subvolumes.push(path);
  }
  return paths;
}

async function touchesPlaceholder(fs, args) {
  for (const path of args.filter((arg) => typeof arg === 'string' && arg.startsWith('/'))) {
    for (let end = path.length; end > 0; end = path.lastIndexOf('/', end - 1)) {
      if ((await fs.stat(path.slice(0, end)).catch(() => undefined))?.ino === PLACEHOLDER) return true;
    }
  }
  return false;
}

/** Linux takes no privileges away for a hole that is there already. */
const startsWithHole = (fs, path) =>
  fs.readFile(path).then(
    (data) => !data[0],
    () => false,
  );

async function compareOn(fs, linux, seed, count, seen) {
  const random = new SeededRandom(seed);
  const protectsLinks = readFileSync('/proc/sys/fs/protected_hardlinks', 'utf8').trim() === '1';
  await fs.chmod('/', 0o777);
  await linux('chmod', '/', 0o777);
  const views = await Promise.all(PEOPLE.map((person) => fs.at('/', person)));
  const become = ({ uid, gid, groups, umask }) => linux('become', uid, gid, groups, umask);
  let paths = await listPaths(fs);
  for (let number = 1; number <= count; number++) {
    const calls = callsOver(random, paths);
    const [name, ...args] = calls[random.below(calls.length)]();
    const who = random.below(PEOPLE.length);
    if ((name === 'link' && who > 0 && !protectsLinks) || (await touchesPlaceholder(fs, args))) continue;
    if (name === 'fallocate' && args[1] === PUNCH_HOLE && (await startsWithHole(fs, args[0]))) continue;
    const where = `SEED=${seed}, call ${number}, uid ${UIDS[who]}: ${name} ${JSON.stringify(args)}`;
    await become(PEOPLE[who]);
    const expected = await outcomeOf(linux(name, ...args));
    expect(await outcomeOf(askOurs(views[who], name, ...args)), where).toEqual(expected);
    if (who > 0) seen.add(`${name} ${expected.code ?? 'done'}`);
    if (number % CALLS_PER_LOOK !== 0 && number > 10) continue;
    paths = await listPaths(fs);
    await become(PEOPLE[0]);
    const ours = await survey((...request) => askOurs(fs, ...request), paths.compared);
    expect(ours, where).toEqual(await survey(linux, paths.compared));
  }
}

/** Compares `count` calls on a new volume. Adds to `seen` how the users' calls ended, as in `'rename EACCES'`. */
export async function compareIdentities(seed, count, seen) {
  const device = new MemoryDevice('256M');
  await mkfs(device);
  await withLinuxMount(device, 'noatime', async (top) => {
    const { ask, stop } = startPython('user-calls.py', top);
    try {
      await withVolume({}, (fs) => compareOn(fs, ask, seed, count, seen));
    } finally {
      await stop();
    }
  });
}
