import { describe, expect, it, vi } from 'vitest';
import { QUOTA_STATUS_KEY } from '../../src/format/quota.js';
import { Groups } from '../../src/space/quota/groups.js';
import { Editor } from '../../src/tree/editor.js';
import { finish, mountForTest, newVolume, noise } from '../support/volume.js';

const [ON, RESCAN, INCONSISTENT] = [1, 2, 4];

/** A volume with these status flags whose groups have counted nothing yet, and the numbers that they should have. */
async function uncounted(flags) {
  const { fs, device } = await newVolume();
  await fs.writeFile('/file', noise(100_000));
  await fs.subvolumes.snapshot('/', '/snapshot');
  await fs.writeFile('/snapshot/own', noise(50_000));
  await fs.quotas.enable();
  const right = await fs.quotas.list();
  const { save } = Groups.prototype;
  const spy = vi.spyOn(Groups.prototype, 'save').mockImplementation(function* () {
    for (const group of this.all)
      this.add(group, { referenced: -group.usage.referenced, exclusive: -group.usage.exclusive });
    yield* save.call(this);
    const status = BigUint64Array.from([1, this.tree.ledger.generation, flags, 0], BigInt);
    yield* new Editor(this.tree).put(QUOTA_STATUS_KEY, new Uint8Array(status.buffer));
  });
  await fs.quotas.limit('0/5', { referenced: null });
  await fs.unmount();
  spy.mockRestore();
  return { device, right };
}

describe('a quota rescan that Linux left under way', () => {
  it.each([ON | RESCAN, ON | RESCAN | INCONSISTENT])(
    'is finished by a mount for writing, with flags %d',
    async (flags) => {
      const { device, right } = await uncounted(flags);
      const fs = await mountForTest(device);
      expect(await fs.quotas.status()).toEqual({ enabled: true, consistent: true });
      expect(await fs.quotas.list()).toEqual(right);
      expect(fs.warnings).toEqual([]);
      await finish(fs, device);
    },
  );

  it('waits while the mount is read-only', async () => {
    const { device, right } = await uncounted(ON | RESCAN);
    const fs = await mountForTest(device, { readOnly: true });
    expect(await fs.quotas.status()).toEqual({ enabled: true, consistent: false });
    await fs.remount({ readOnly: false });
    expect(await fs.quotas.list()).toEqual(right);
    await finish(fs, device);
  });

  it('is not begun for numbers that Linux has only given up on', async () => {
    const { device } = await uncounted(ON | INCONSISTENT);
    const fs = await mountForTest(device);
    expect(await fs.quotas.status()).toEqual({ enabled: true, consistent: false });
    await fs.quotas.rescan();
    await finish(fs, device);
  });
});
