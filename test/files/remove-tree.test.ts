import { createImage, openImage } from 'btrfs-ts/node';
import { expect, it } from 'vitest';
import { COMMAND } from '../support/command.js';
import { attempt, tempPath } from '../support/judges.js';
import { withVolume } from '../support/volume.js';

async function fill(fs) {
  for (const path of ['/tree/a', '/tree/z', '/tree2']) await fs.mkdir(path, { recursive: true });
  for (const path of ['/tree/z/outer', '/tree/z/outer/inner']) await fs.subvolumes.create(path);
  for (const path of ['/tree/a', '/tree/z/outer', '/tree/z/outer/inner', '/tree2'])
    await fs.writeFile(`${path}/file`, '');
  await fs.symlink('/tree/z', '/link');
}

const listing = (fs) => fs.readdir('/', { recursive: true });

it.each([
  ['the default subvolume', 'EPERM', (fs) => fs.subvolumes.setDefault('/tree/z/outer/inner')],
  ['a read-only subvolume', 'EROFS', (fs) => fs.subvolumes.setReadOnly('/tree/z/outer/inner', true)],
])('removes nothing of a tree that holds %s', (_, code, protect) =>
  withVolume({ size: '32M' }, async (fs) => {
    await fill(fs);
    await protect(fs);
    const before = await listing(fs);
    const refusal = { code, message: expect.stringContaining("'/tree/z/outer/inner': the") };
    for (const path of ['/tree', '/tree/z/', '/link/outer', '/tree/z/outer/inner', '/tree/a/..']) {
      await expect(fs.rm(path, { recursive: true, force: true })).rejects.toMatchObject(refusal);
      await expect(fs.rmdir(path, { recursive: true })).rejects.toMatchObject(refusal);
    }
    await expect(fs.rm('/tree/..', { recursive: true })).rejects.toMatchObject({ code: 'EBUSY' });
    expect(await listing(fs)).toEqual(before);
    for (const path of ['/link', '/tree/a', '/tree2']) await fs.rm(path, { recursive: true });
    expect(await fs.readdir('/')).toEqual(['tree']);
  }),
);

it('removes nothing of a tree that holds a snapshot which is being sent', () =>
  withVolume({ size: '32M' }, async (fs) => {
    await fill(fs);
    await fs.subvolumes.create('/empty');
    await fs.subvolumes.snapshot('/empty', '/tree/z/sent', { readOnly: true });
    const before = await listing(fs);
    const stream = fs.send('/tree/z/sent')[Symbol.asyncIterator]();
    await stream.next();
    await expect(fs.rm('/tree', { recursive: true })).rejects.toThrow("EPERM: '/tree/z/sent': a send is reading");
    await stream.return();
    expect(await listing(fs)).toEqual(before);
    await fs.rm('/tree', { recursive: true });
  }));

it('has the command look at every operand, and at the flags of every file, before it removes any', async () => {
  const path = tempPath();
  let fs = await createImage(path, { size: '32M' });
  await fill(fs);
  await fs.subvolumes.setDefault('/tree/z/outer/inner');
  await fs.writeFile('/tree/a/last', '');
  await fs.setFlags('/tree/a/last', { immutable: true });
  const before = await listing(fs);
  await fs.unmount();
  for (const [operand, cause] of [
    ['/tree/z/outer/inner', 'the default subvolume cannot be deleted'],
    ['/tree/a', "'/tree/a/last': the file is immutable"],
  ]) {
    const outcome = await attempt(process.execPath, [COMMAND, 'rm', '-r', '--subvolume=5', path, '/tree2', operand]);
    expect(outcome).toMatchObject({ status: 1, stderr: expect.stringContaining(cause) });
  }
  fs = await openImage(path, { subvolume: 5 });
  expect(await listing(fs)).toEqual(before);
  await fs.unmount();
});
