import { expect, it } from 'vitest';
import { InodeField, Mode } from '../../../src/format/inode-item.js';
import { inodeKey } from '../../../src/files/inode/inode.js';
import { findBlocks, rewrite } from '../../support/damage.js';
import { mountForTest, newVolume } from '../../support/volume.js';

it('refuses a snapshot whose top is not a directory', async () => {
  const { fs, device } = await newVolume();
  const { id } = await fs.subvolumes.snapshot('/', '/snapshot', { readOnly: true });
  await fs.unmount();
  const place = (await findBlocks([device])).blocks.find(({ block }) => block.owner === id);
  const at = place.block.dataAt(place.block.search(inodeKey(256))) + InodeField.MODE;
  await rewrite([device], place, (bytes) => new DataView(bytes.buffer).setUint32(at, Mode.FILE | 0o644, true));
  const damaged = await mountForTest(device, { readOnly: true });
  const send = async () => {
    for await (const chunk of damaged.send('/snapshot')) expect(chunk).not.toHaveLength(0);
  };
  await expect(send()).rejects.toMatchObject({ code: 'EUCLEAN' });
  await damaged.unmount();
});
