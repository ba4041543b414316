// Changes that senders get wrong. Each has the state `before` and the edits `after`; `at` makes a path.
import { noise, prose } from '../../support/volume.js';
import { CAPABILITY } from './edits.js';

/** user::rwx, user:1000:r--, group::r-x, mask::r-x, other::r-x */
const ACL = Buffer.from(
  '02000000' + '01000700ffffffff' + '02000400e8030000' + '04000500ffffffff' + '10000500ffffffff' + '20000500ffffffff',
  'hex',
);

async function make(fs, at, ...paths) {
  for (const path of paths) await (path.endsWith('/') ? fs.mkdir(at(path)) : fs.writeFile(at(path), path));
}

async function move(fs, at, ...moves) {
  for (const each of moves) await fs.rename(...each.split(' ').map(at));
}

export async function edit(fs, path, work) {
  const file = await fs.open(path, 'r+');
  await work(file);
  await file.close();
}

const renaming = (paths, ...moves) => ({
  before: (fs, at) => make(fs, at, ...paths),
  after: (fs, at) => move(fs, at, ...moves),
});

const editing = (data, work) => ({
  before: (fs, at) => fs.writeFile(at('file'), data),
  after: (fs, at) => edit(fs, at('file'), work),
});

const HARD_CASES = {
  'directories that swap places': renaming(['a/', 'a/x', 'b/', 'b/y'], 'a t', 'b a', 't b'),
  "directories that become each other's parent": renaming(
    ['a/', 'a/b/', 'a/b/c/', 'a/b/c/f'],
    'a/b/c c',
    'a/b c/b',
    'a c/b/a',
  ),
  'a name that is reused for another type': {
    before: (fs, at) => make(fs, at, 'file', 'dir/', 'dir/sub/', 'dir/sub/kept', 'dir/lost'),
    async after(fs, at) {
      await fs.rm(at('file'));
      await make(fs, at, 'file/');
      await move(fs, at, 'dir/sub/kept file/kept');
      await fs.rm(at('dir'), { recursive: true });
      await fs.symlink('file', at('dir'));
    },
  },
  'hard links that come, go and move': {
    async before(fs, at) {
      await make(fs, at, 'd/', 'one');
      for (let i = 0; i < 80; i++) await fs.link(at('one'), at(`d/${'n'.repeat(240)}${i}`));
    },
    async after(fs, at) {
      for (let i = 0; i < 80; i += 3) await fs.rm(at(`d/${'n'.repeat(240)}${i}`));
      await move(fs, at, 'one two', 'd one');
      await fs.link(at('two'), at('d'));
    },
  },
  'the start of an extent punched out': editing(noise(65_536), (file) => file.punchHole(0, 12_288)),
  'a hole punched up to the end': editing(noise(50_000), (file) => file.punchHole(20_000, 40_000)),
  'a small file that grows past a hole': editing(prose(100), (file) => file.write('end', 100_000)),
  'a file that shrinks within a sector and grows again': editing(noise(20_000), async (file) => {
    await file.truncate(5000);
    await file.truncate(30_000);
  }),
  'data replaced by preallocation': editing(noise(40_960), async (file) => {
    await file.zeroRange(8192, 16_384);
    await file.allocate(40_960, 65_536, { keepSize: true });
  }),
  'data, a hole, data, and a hole to the end': {
    async before(fs, at) {
      await fs.writeFile(at('file'), noise(5000));
      await edit(fs, at('file'), (file) => file.write('middle', 300_000));
      await fs.truncate(at('file'), 900_000);
    },
    after: (fs, at) => fs.copyFile(at('file'), at('clone')),
  },
  'capabilities and set-id bits of a file that is written and given away': {
    async before(fs, at) {
      await make(fs, at, 'written', 'given', 'dropped');
      for (const name of ['written', 'given', 'dropped']) {
        await fs.chmod(at(name), 0o6755);
        await fs.setxattr(at(name), 'security.capability', CAPABILITY);
      }
    },
    async after(fs, at) {
      await fs.appendFile(at('written'), 'more');
      for (const name of ['given', 'dropped']) await fs.chown(at(name), 7, 8);
      await fs.chmod(at('given'), 0o6755);
      for (const name of ['written', 'given']) await fs.setxattr(at(name), 'security.capability', CAPABILITY);
    },
  },
  'new files in a directory with xattrs that they lack': {
    async before(fs, at) {
      await make(fs, at, 'd/', 'd/old');
      await fs.setxattr(at('d'), 'system.posix_acl_default', ACL);
      await fs.setxattr(at('d'), 'btrfs.compression', 'zstd');
      await fs.chown(at('d'), 0, 9);
      await fs.chmod(at('d'), 0o2755);
    },
    async after(fs, at) {
      await make(fs, at, 'new', 'sub/');
      await move(fs, at, 'new d/new', 'sub d/sub');
    },
  },
  'names and targets at their limits': {
    before: (fs, at) => fs.symlink('t'.repeat(4095), at('x'.repeat(255))),
    after: (fs, at) => make(fs, at, 'not\udcffutf8', 'line\nbreak'),
  },
  'a nodatacow file': {
    async before(fs, at) {
      await fs.writeFile(at('file'), '');
      await fs.setFlags(at('file'), { nodatacow: true });
      await fs.appendFile(at('file'), noise(30_000));
    },
    after: (fs, at) => edit(fs, at('file'), (file) => file.write('changed', 9000)),
  },
};

/** Makes the snapshots `/before` and `/after`, with a directory for each case. */
export async function snapshotHardCases(fs) {
  await fs.subvolumes.create('/live');
  for (const phase of ['before', 'after']) {
    for (const [name, hardCase] of Object.entries(HARD_CASES)) {
      await fs.mkdir(`/live/${name}`, { recursive: true });
      await hardCase[phase](fs, (path) => `/live/${name}/${path}`);
    }
    await fs.subvolumes.snapshot('/live', `/${phase}`, { readOnly: true });
  }
}
