// Changes the stored blocks of a volume, and recomputes their checksums. Give no such image to Linux.
import { check } from 'btrfs-ts';
import { decodeSuperblock, SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE } from '../../dist/format/superblock.js';
import { writeChecksum } from '../../dist/format/tree-block.js';
import { TreeBlock } from '../../dist/tree/block.js';

/**
 * The first superblock and the live tree blocks of a sound volume, each as `{ device, offset, bytes, checksum }`, with
 * `block` for a tree block. They are what `check()` reads, so where there are copies, this is the one tried first.
 */
export async function findBlocks(devices) {
  const found = new Map();
  const spies = devices.map((real, device) => ({
    size: real.size,
    write: real.write,
    flush: real.flush,
    async read(into, offset) {
      await real.read(into, offset);
      found.set(`${device} ${offset}`, { device, offset, bytes: new Uint8Array(into) });
    },
  }));
  const { problems } = await check(spies, { readahead: false });
  if (problems.length > 0) throw new Error(`the volume is damaged already: ${problems[0].message}`);
  const isSuperblock = ({ offset }) => SUPERBLOCK_OFFSETS.includes(offset);
  const first = found.get(`0 ${SUPERBLOCK_OFFSETS[0]}`);
  const { checksum, nodeSize } = decodeSuperblock(first.bytes.subarray(0, SUPERBLOCK_SIZE), first.offset).superblock;
  const blocks = [...found.values()].filter((place) => !isSuperblock(place) && place.bytes.length === nodeSize);
  return {
    superblock: { ...first, checksum },
    blocks: blocks.map((place) => ({ ...place, checksum, block: new TreeBlock(place.bytes) })),
  };
}

/** Stores a block as `change(bytes)` leaves a copy of it, with a good checksum. */
export async function rewrite(devices, { device, offset, bytes, checksum }, change) {
  const copy = new Uint8Array(bytes.length);
  await devices[device].read(copy, offset);
  change(copy);
  writeChecksum(copy, checksum);
  await devices[device].write(copy, offset);
}

/** The block in `bytes`, open to the changes that only a dirty one allows. */
export const editable = (bytes) => Object.assign(new TreeBlock(bytes), { dirty: true });
