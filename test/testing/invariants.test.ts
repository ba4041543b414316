import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryDevice } from 'btrfs-ts';
import { assertInvariants, checkInvariants, ReferenceVerifier } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { contextOf } from '../../src/api/context.js';
import { membersOf } from '../../dist/testing/simulation/layouts.js';
import { prepare, runStep } from '../soak/workload.js';
import { readState } from '../soak/state.js';
import { seed } from '../support/property.js';
import { miscountDataRef } from '../support/sabotage.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';

async function volumeWithFile() {
  const volume = await newVolume({ format: { nodeSize: '4K' } });
  await volume.fs.writeFile('/a', noise(20_000));
  await volume.fs.sync();
  return volume;
}

describe('the invariant checks', () => {
  it('take no new chunk for damage when a remount lets writers in under them', async () => {
    const { fs, device } = await volumeWithFile();
    await fs.remount({ readOnly: true });
    const read = device.read.bind(device);
    device.read = (into, offset) => sleep(20).then(() => read(into, offset));
    const writing = fs.remount({ readOnly: false }).then(() => fs.writeFile('/b', noise(30 << 20)));
    expect(await checkInvariants(fs, { data: true })).toEqual([]);
    await writing;
    await fs.unmount();
  });

  it('accept the first chunk of a profile, whose feature only the next commit declares', async () => {
    const devices = Array.from({ length: 3 }, () => new MemoryDevice('128M'));
    const { fs } = await newVolume({ device: devices });
    await fs.writeFile('/a', noise(20_000));
    let converting = true;
    const conversion = fs.balance({ data: { convert: 'raid1c3' } }).finally(() => (converting = false));
    for (let n = 0; converting; n++) {
      await fs.writeFile(`/f${n}`, noise(20_000));
      await assertInvariants(fs);
    }
    await conversion;
    await finish(fs, devices);
  });

  it('hold inside a transaction, which can still be rolled back, and on a read-only mount', async () => {
    const { fs, device } = await volumeWithFile();
    const tx = await fs.begin();
    await tx.writeFile('/a', noise(300_000));
    await tx.subvolumes.snapshot('/', '/snapshot');
    await assertInvariants(tx, { data: true });
    await tx.rollback();
    expect(await fs.readdir('/')).toEqual(['a']);
    await finish(fs, device);
    const readOnly = await mountForTest(device, { readOnly: true });
    expect(await checkInvariants(readOnly, { data: true })).toEqual([]);
    await readOnly.unmount();
  });

  it('see a fault before it is committed', async () => {
    const { fs, device } = await volumeWithFile();
    miscountDataRef(-1);
    await fs.unlink('/a');
    await expect(assertInvariants(fs)).rejects.toThrow(/1 reference\(s\) too many from inode 257 of tree 5/);
    await assertInvariants(device);
    await fs.unmount();
    expect(await checkInvariants(device)).toMatchObject([{ kind: 'reference' }]);
  });

  it('see an allocator that offers used space, and a leaked reservation', async () => {
    const { fs } = await volumeWithFile();
    const { data } = contextOf(fs).mount.transactions.uncommitted.running.space.groups;
    const group = data.groups.find(({ used }) => used > 0);
    group.giveBack(group.start, group.start + 4096);
    data.reserved += 4096;
    await expect(assertInvariants(fs)).rejects.toThrow(/offers used space[^]*4096 bytes are reserved/);
    await fs.unmount();
  });
});

describe('the reference verifier', () => {
  it('accepts every operation of a random workload', async () => {
    const { disks, open, pick } = await prepare(seed, {
      scenario: 'small',
      layout: 'dup',
      changes: { weights: { addDevice: 0 } },
    });
    const fs = await open(disks);
    const verifier = new ReferenceVerifier(fs);
    for (let n = 0; n < 60; n++) {
      pick.state = await readState(fs);
      const step = pick.step();
      await verifier.run(step.name, () => runStep(fs, step, n, { disks }));
    }
    await expect(verifier.run('a refused call', () => fs.unlink('/none'))).rejects.toMatchObject({ code: 'ENOENT' });
    await finish(fs, await membersOf(disks));
  });

  it.each([
    ['a lost drop', -1, 0, /too many from inode 258[^]*\+1 for inode 258 of tree 5 at offset 0, by tree 5 in 'share'/],
    ['a drop made twice', -1, 2, /do not match its backrefs[^]*-1 for inode 258 .* in 'remove'\n.*-1 for inode 258/],
  ])('names the operation behind %s', async (_, sign, times, details) => {
    const { fs } = await volumeWithFile();
    const verifier = new ReferenceVerifier(fs);
    await verifier.run('share', () => fs.reflink('/a', '/b'));
    miscountDataRef(sign, times);
    await verifier.run('innocent', () => fs.mkdir('/d'));
    const removing = verifier.run('remove', () => fs.unlink('/b'));
    await expect(removing).rejects.toThrow(/'remove' broke a reference count/);
    await expect(removing).rejects.toThrow(details);
    await expect(verifier.run('later', () => fs.readdir('/'))).rejects.toThrow(/was wrong before 'later'/);
    await fs.unmount().catch(() => {});
  });
});
