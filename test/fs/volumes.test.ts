import { describe, expect, it } from 'vitest';
import { check, MemoryDevice } from 'btrfs-ts';
import { createMemoryVolume, mkfsSync, mountSync, toNodeFs } from 'btrfs-ts/fs';
import { runProgram } from '../support/examples.js';

describe('createMemoryVolume', () => {
  it('starts with files and directories, and shares nothing with another', () => {
    const files = { '/a/b/text': 'é', 'a/bytes': Uint8Array.of(1, 2), top: '', '/empty/inner': null };
    const [fs, other] = [
      toNodeFs(createMemoryVolume(files, { uid: 7, checksum: 'xxhash' })),
      toNodeFs(createMemoryVolume()),
    ];
    expect(fs.globSync('**/*').sort()).toEqual(['a', 'a/b', 'a/b/text', 'a/bytes', 'empty', 'empty/inner', 'top']);
    expect([fs.readFileSync('/a/b/text', 'utf8'), [...fs.readFileSync('/a/bytes')], fs.statSync('/top').uid]).toEqual([
      'é',
      [1, 2],
      7,
    ]);
    expect(other.readdirSync('/')).toEqual([]);
    expect(() => other.fstatSync(fs.openSync('/top'))).toThrow(/EBADF/);
  });

  it('can be read-only, and refuses what it does not know', () => {
    const fs = toNodeFs(createMemoryVolume({ '/file': 'kept' }, { readOnly: true }));
    expect(fs.readFileSync('/file', 'utf8')).toBe('kept');
    expect(() => fs.unlinkSync('/file')).toThrow(/EROFS/);
    expect(() => createMemoryVolume({}, { readonly: true })).toThrow(/did you mean 'readOnly'/);
    expect(() => createMemoryVolume({ '/file': 5 })).toThrow(/must be a string/);
  });
});

describe('transactionSync', () => {
  it('is durable when it returns, and undone by a throw or a promise', async () => {
    const device = new MemoryDevice('256M');
    mkfsSync(device);
    const volume = mountSync(device);
    const [tx, fd] = volume.transactionSync((tx) => {
      tx.writeFileSync('/kept', 'data');
      tx.subvolumes.snapshotSync('/', '/snapshot');
      expect(toNodeFs(volume).existsSync('/kept')).toBe(false);
      expect(() => toNodeFs(volume).mkdirSync('/outside')).toThrow(/EBUSY/);
      expect(() => volume.transactionSync(() => {})).toThrow(/EBUSY/);
      return [tx, tx.openSync('/kept')];
    });
    const crashed = device.clone();
    expect(toNodeFs(mountSync(crashed, { readOnly: true })).readFileSync('/snapshot/kept', 'utf8')).toBe('data');
    expect(() => tx.fstatSync(fd)).toThrow(/EBADF/);

    const failing = (tx) => [tx.unlinkSync('/kept'), tx.unlinkSync('/kept')];
    expect(() => volume.transactionSync(failing)).toThrow(/ENOENT/);
    expect(() => volume.transactionSync(async (tx) => tx.unlinkSync('/kept'))).toThrow(/use transaction/);
    expect(toNodeFs(volume).readdirSync('/')).toEqual(['kept', 'snapshot']);
    volume.unmountSync();
    expect((await check(device)).problems).toEqual([]);
  });

  it('includes a callback call that began inside it', async () => {
    const volume = createMemoryVolume();
    volume.transactionSync((tx) => tx.writeFile('/file', 'by callback', () => {}));
    expect(await volume.readFile('/file', 'utf8')).toBe('by callback');
  });

  it('needs only the main entry point', async () => {
    const program = `
      import { MemoryDevice, mkfs, mount } from 'btrfs-ts';
      const device = new MemoryDevice('64M');
      await mkfs(device);
      const volume = await mount(device, { synchronous: true });
      console.log(...volume.transactionSync((tx) => (tx.mkdirSync('/made'), tx.globSync('*'))));`;
    expect(await runProgram(program)).toBe('made\n');
  });
});

it('has a blocking form of each call on subvolumes', () => {
  const volume = createMemoryVolume();
  const { subvolumes } = volume;
  const { id } = subvolumes.createSync('/a');
  toNodeFs(volume).writeFileSync('/a/file', 'x'.repeat(100_000));
  const snapshot = subvolumes.snapshotSync('/a', '/b', { readOnly: true });
  subvolumes.setReadOnlySync('/b', false);
  subvolumes.setDefaultSync('/b');
  expect([subvolumes.getSync(id).path, subvolumes.getDefaultSync()]).toEqual(['/a', { ...snapshot, readOnly: false }]);
  subvolumes.deleteSync('/a');
  subvolumes.syncSync();
  expect(subvolumes.listSync().map(({ path }) => path)).toEqual(['/b']);
});
