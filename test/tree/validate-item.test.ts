import { expect, it } from 'vitest';
import { ItemType } from '../../src/format/constants.js';
import { DIR_ENTRY_HEADER_SIZE, DirField, EntryType } from '../../src/format/dir-item.js';
import { findItemFault } from '../../src/tree/validate-item.js';

function faultOfName(name) {
  const bytes = Uint8Array.from([...new Uint8Array(DIR_ENTRY_HEADER_SIZE), ...name]);
  bytes[DirField.LOCATION_TYPE] = ItemType.INODE_ITEM;
  bytes[DirField.NAME_LENGTH] = name.length;
  bytes[DirField.TYPE] = EntryType.FILE;
  const leaf = { bytes, view: new DataView(bytes.buffer), type: () => ItemType.DIR_INDEX, offset: () => 2 };
  return findItemFault(leaf, 0, 0, bytes.length, {});
}

it('refuses a slash and a NUL at every place in a name, and no other byte', () => {
  for (const filler of [0x01, 0x30, 0x80, 0xff]) {
    for (let place = 0; place < 11; place++) {
      const nameWith = (byte) => Array.from({ length: 11 }, (_, at) => (at === place ? byte : filler));
      const refused = Array.from({ length: 256 }, (_, byte) => byte).filter((byte) => faultOfName(nameWith(byte)));
      expect(refused).toEqual([0, 0x2f]);
    }
  }
});
