// Random changes to a tree, through any object with the calls of our `Files`. Few names make many collisions.
import fc from 'fast-check';
import { mountForTest, newVolume, noise, prose } from '../../support/volume.js';

const SECTOR = 4096;
const NAMES = ['a', 'b', 'c', 'parked-1', 'é'];
const SIZES = [0, 10, 2000, 3000, SECTOR, 9000, 4 * SECTOR, 70_000, 200_000];
const REFUSALS = ['EEXIST', 'ENOTEMPTY', 'EINVAL', 'EISDIR', 'ENOTDIR', 'ENOENT', 'ENODATA'];
/** CAP_NET_RAW, permitted and effective. */
export const CAPABILITY = Buffer.from('0100000200200000000000000000000000000000', 'hex');

const pick = (list, n) => list[n % list.length];
const bytes = (length, n) => (n % 2 ? prose(length, n) : noise(length, n));

async function withFile(fs, path, work) {
  const file = await fs.open(path, 'r+');
  try {
    await work(file);
  } finally {
    await file.close();
  }
}

const NAME_EDITS = {
  mkdir: ({ fs, fresh }) => fs.mkdir(fresh),
  create: ({ fs, fresh, b, c }) => fs.writeFile(fresh, bytes(pick(SIZES, c), b), { flag: 'wx' }),
  symlink: ({ fs, fresh, c }) => fs.symlink(`../target-${c % 3}`, fresh),
  link: ({ fs, leaf, fresh }) => leaf && fs.link(leaf, fresh),
  rename: ({ fs, any, fresh }) => any && fs.rename(any, fresh),
  remove: ({ fs, any }) => any && fs.rm(any, { recursive: true }),
  async swap({ fs, top, any, other }) {
    if (!any || `${any}/`.startsWith(`${other}/`) || `${other}/`.startsWith(`${any}/`)) return;
    await fs.rename(any, `${top}/swap`);
    await fs.rename(other, any);
    await fs.rename(`${top}/swap`, other);
  },
  /** A directory takes the place of one of its ancestors, which moves inside it. */
  async invert({ fs, top, directory, b, c }) {
    const parts = directory.slice(top.length + 1).split('/');
    if (parts.length < 2) return;
    const ancestor = [top, ...parts.slice(0, 1 + (c % (parts.length - 1)))].join('/');
    const inside = `${top}/swap/${pick(NAMES, b)}`;
    await fs.rename(directory, `${top}/swap`);
    await fs.rm(inside, { recursive: true, force: true });
    await fs.rename(ancestor, inside);
    await fs.rename(`${top}/swap`, ancestor);
  },
  /** Something moves into a new directory that takes its name. */
  async wrap({ fs, top, any, b }) {
    if (!any) return;
    await fs.rename(any, `${top}/swap`);
    await fs.mkdir(any);
    await fs.rename(`${top}/swap`, `${any}/${pick(NAMES, b)}`);
  },
};

const offset = (n) => (n % 3 ? SECTOR * (n % 23) : n % 90_000);
const length = (n) => pick(SIZES.slice(1), n);

const OTHER_EDITS = {
  write: ({ fs, file, b, c }) =>
    file && withFile(fs, file, (open) => open.write(bytes(length(c), b), 0, length(c), offset(b))),
  truncate: ({ fs, file, b }) => file && fs.truncate(file, offset(b)),
  punch: ({ fs, file, b, c }) => file && withFile(fs, file, (open) => open.punchHole(offset(b), length(c))),
  allocate: ({ fs, file, b, c }) =>
    file && withFile(fs, file, (open) => open.allocate(offset(b), length(c), { keepSize: b % 2 === 0 })),
  copy: ({ fs, file, fresh }) =>
    file && fs.copyFile(file, fresh, fs.constants.COPYFILE_FICLONE_FORCE | fs.constants.COPYFILE_EXCL),
  async reflink({ fs, file, otherFile, b, c }) {
    const sectors = file ? Math.floor((await fs.stat(file)).size / SECTOR) : 0;
    if (sectors === 0) return;
    const first = b % sectors;
    const range = {
      sourceOffset: first * SECTOR,
      targetOffset: (c % 30) * SECTOR,
      length: (1 + (c % (sectors - first))) * SECTOR,
    };
    await fs.reflink(file, otherFile, range);
  },
  node: ({ fs, fresh, c }) =>
    fs.mknod(fresh, pick([0o010644, 0o020600, 0o060660, 0o140755], c), { major: c % 300, minor: c }),
  chmod: ({ fs, plain, b }) => fs.chmod(plain, b & 0o7777),
  chown: ({ fs, any, b, c }) => any && fs.lchown(any, b % 3, c % 3),
  touch: ({ fs, any, b, c }) => any && fs.lutimes(any, b, c),
  setxattr: ({ fs, plain, b, c }) => fs.setxattr(plain, `user.${pick(NAMES, b)}`, noise(c % 50, b)),
  removexattr: ({ fs, plain, b }) => fs.removexattr(plain, `user.${pick(NAMES, b)}`),
  capability: ({ fs, file }) => file && fs.setxattr(file, 'security.capability', CAPABILITY),
};

const EDITS = { ...NAME_EDITS, ...OTHER_EDITS };
const GROWTH = ['mkdir', 'mkdir', 'mkdir', 'create', 'create'];
export const RENAME_HEAVY = [
  ...Object.keys(NAME_EDITS),
  ...GROWTH,
  'rename',
  'rename',
  'swap',
  'invert',
  'write',
  'copy',
];
export const EVERY_KIND = [...Object.keys(EDITS), ...GROWTH, 'write', 'reflink', 'reflink', 'punch'];
export const DATA_HEAVY = ['create', 'write', 'write', 'truncate', 'punch', 'allocate', 'copy', 'reflink', 'reflink'];

/** Lists of edits, one list for each snapshot of a chain. */
export function chains(kinds, { rounds, edits }) {
  const number = fc.noBias(fc.nat(1 << 20));
  const edit = fc.tuple(fc.noBias(fc.constantFrom(...kinds)), number, number, number);
  return fc.array(fc.array(edit, { maxLength: edits, size: 'max' }), { minLength: 2, maxLength: rounds, size: 'max' });
}

async function survey(fs, path, found = { directories: [], files: [], leaves: [] }) {
  found.directories.push(path);
  const entries = await fs.readdir(path, { withFileTypes: true });
  for (const entry of entries.sort((first, second) => (first.name < second.name ? -1 : 1))) {
    if (entry.isDirectory()) await survey(fs, `${path}/${entry.name}`, found);
    else found.leaves.push(`${path}/${entry.name}`);
    if (entry.isFile()) found.files.push(`${path}/${entry.name}`);
  }
  return found;
}

/** Makes the edits below `top`, except those that the file system refuses. */
export async function applyEdits(fs, top, edits) {
  for (const [kind, a, b, c] of edits) {
    const { directories, files, leaves } = await survey(fs, top);
    const all = [...directories.slice(1), ...leaves];
    const choices = {
      any: pick(all, a),
      other: pick(all, b),
      leaf: pick(leaves, a),
      file: pick(files, a),
      otherFile: pick(files, c >> 8),
      directory: pick(directories, a),
      plain: pick([...directories, ...files], a),
      fresh: `${pick(directories, b)}/${pick(NAMES, c >> 4)}`,
    };
    try {
      await EDITS[kind]({ fs, top, b, c, ...choices });
    } catch (error) {
      if (!REFUSALS.includes(error.code)) throw error;
    }
  }
}

/** A clock that never shows one time twice, so that an inode's birth tells it from another with its number. */
function tickingEnvironment() {
  let now = 1_700_000_000_000;
  return { now: () => now++, fillRandom: (bytes) => crypto.getRandomValues(bytes) };
}

/** Snapshots `/0`, `/1` and so on. A new mount in the midst of each round gives inode numbers out again. */
export async function makeChain(rounds, settings = {}) {
  const options = { environment: tickingEnvironment(), ...settings.options };
  const volume = await newVolume({ format: { nodeSize: 4096, ...settings.format }, options });
  await volume.fs.subvolumes.create('/live');
  for (const [index, edits] of rounds.entries()) {
    await applyEdits(volume.fs, '/live', edits.slice(0, edits.length >> 1));
    await volume.fs.unmount();
    volume.fs = await mountForTest(volume.device, options);
    await applyEdits(volume.fs, '/live', edits.slice(edits.length >> 1));
    await volume.fs.subvolumes.snapshot('/live', `/${index}`, { readOnly: true });
  }
  return volume;
}
