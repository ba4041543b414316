import { KiB } from '../../base/size.js';

/** The smallest sector, and so the closest that two tree blocks can start. */
const UNIT = 4 * KiB;
const PAGE_BITS = 4096;

/** Addresses of tree blocks, at a bit for each sector of the metadata that they lie in. A `Set` ends at 2^24 entries. */
export class BlockSet {
  private readonly pages = new Map<number, Int32Array>();

  /** Tells whether the address is new. */
  add(address: number): boolean {
    const number = Math.floor(address / UNIT / PAGE_BITS);
    const bit = (address / UNIT) % PAGE_BITS;
    let page = this.pages.get(number);
    if (!page) this.pages.set(number, (page = new Int32Array(PAGE_BITS / 32)));
    const before = page[bit >> 5];
    return (page[bit >> 5] |= 1 << bit) !== before;
  }

  /** The addresses that it has when the first is asked for, and none that are added later. */
  *present(): Generator<number> {
    for (const [number, page] of Array.from(this.pages, ([number, page]) => [number, page.slice()] as const)) {
      for (let bit = 0; bit < PAGE_BITS; bit++) {
        if (page[bit >> 5] & (1 << bit)) yield (number * PAGE_BITS + bit) * UNIT;
      }
    }
  }
}
