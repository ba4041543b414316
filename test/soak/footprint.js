import { SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE } from '../../dist/format/superblock.js';

let scratch = Buffer.alloc(0);

/**
 * All that a recovery read from its disks. Most power cuts differ from the one before only in blocks that nothing points
 * to yet. Where every one of these reads would give the same bytes, recovery would do the same, and need not run again.
 */
export class Footprint {
  #reads = new Map();
  #sizes;

  /** Gives the result of `work`, and notes what that reads from `disks`. */
  async record(disks, work) {
    this.#sizes = `${disks.map(({ size }) => size)}`;
    disks.forEach((disk, index) => {
      const read = disk.read.bind(disk);
      disk.read = async (into, offset) => {
        await read(into, offset);
        const key = `${index} ${offset} ${into.length}`;
        // What is read a second time is the same, or has been written by the recovery itself.
        if (!this.#reads.has(key)) this.#reads.set(key, { index, offset, bytes: Buffer.from(into) });
      };
    });
    try {
      // The superblocks decide which disks are mounted at all.
      for (const disk of disks) await disk.read(new Uint8Array(SUPERBLOCK_SIZE), SUPERBLOCK_OFFSETS[0]);
      return await work();
    } finally {
      for (const disk of disks) delete disk.read;
    }
  }

  async matches(disks) {
    if (this.#sizes !== `${disks.map(({ size }) => size)}`) return false;
    for (const { index, offset, bytes } of this.#reads.values()) {
      if (scratch.length < bytes.length) scratch = Buffer.alloc(bytes.length);
      const found = scratch.subarray(0, bytes.length);
      await disks[index].read(found, offset);
      if (!found.equals(bytes)) return false;
    }
    return true;
  }
}
