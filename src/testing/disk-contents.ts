import { SeededRandom } from '../base/random.js';
import { alignDown } from '../base/size.js';
import { SparseBytes } from '../device/sparse-bytes.js';

/** A device writes an aligned block of this size whole or not at all. */
export const ATOMIC_BLOCK = 4096;

/** Which unflushed writes outlast a power cut. With `'random'`, the seed picks a subset of their blocks. @public */
export type Survival = 'random' | 'none' | 'all';

/** A write, or without `data` a discard. Nothing changes it once it is made. */
export interface Write {
  readonly kind: 'write';
  readonly offset: number;
  readonly length: number;
  readonly data?: Uint8Array;
}

/** All that can happen to a disk's contents. Applying the same changes gives the same contents. */
export type Change =
  | Write
  /** Covers the first `writes` writes. With `lossSeed` it failed: some of their blocks will never be durable. */
  | { readonly kind: 'flush'; readonly writes: number; readonly lossSeed?: number }
  | { readonly kind: 'resize'; readonly size: number }
  | { readonly kind: 'flip'; readonly offset: number; readonly mask: number };

/** The blocks of a write for which `keep` says yes. A discard, which may be huge, counts as one block. */
export function tear(write: Write, keep: () => boolean): Write[] {
  const { offset, length, data } = write;
  if (!data) return keep() ? [write] : [];
  const kept: Write[] = [];
  for (let start = 0, end; start < length; start = end) {
    end = Math.min(length, alignDown(offset + start, ATOMIC_BLOCK) + ATOMIC_BLOCK - offset);
    if (keep())
      kept.push({ kind: 'write', offset: offset + start, length: end - start, data: data.subarray(start, end) });
  }
  return kept;
}

/** Fair coins alone would almost never keep a large write whole, or lose a single block of many. */
function pickSurvivors(writes: readonly Write[], random: SeededRandom): readonly Write[] {
  const chosen = random.below(writes.length);
  switch (random.below(7)) {
    case 0:
      return writes.slice(-1);
    case 1:
      return writes.slice(0, chosen);
    case 2:
      return writes.filter(() => random.chance(0.5));
    case 3:
      return writes.flatMap((write, i) => (i === chosen ? tear(write, () => random.chance(0.5)) : write));
    case 4:
      return writes;
    default: {
      const share = random.fraction();
      return writes.flatMap((write) => tear(write, () => random.chance(share)));
    }
  }
}

function store(bytes: SparseBytes, { offset, length, data }: Write): void {
  if (data) bytes.write(data, offset);
  else bytes.clear(offset, length);
}

function clip(write: Write, size: number): Write {
  const length = Math.max(0, Math.min(write.length, size - write.offset));
  return { ...write, length, data: write.data?.subarray(0, length) };
}

/** A disk's medium, and the volatile cache in front of it. */
export class DiskContents {
  size: number;
  /** What reads see. */
  readonly visible: SparseBytes;
  readonly #durable: SparseBytes;
  #unflushed: Write[] = [];
  #flushedWrites = 0;

  constructor(size: number, bytes = new SparseBytes(), durable = bytes.clone()) {
    this.size = size;
    this.visible = bytes;
    this.#durable = durable;
  }

  /** Writes so far, which a flush that begins now will cover. */
  get writes(): number {
    return this.#flushedWrites + this.#unflushed.length;
  }

  apply(change: Change): void {
    if (change.kind === 'write') {
      store(this.visible, change);
      this.#unflushed.push(change);
    } else if (change.kind === 'flush') this.#flush(change.writes, change.lossSeed);
    else if (change.kind === 'resize') this.#resize(change.size);
    else this.#flip(change.offset, change.mask);
  }

  clone(): DiskContents {
    const copy = new DiskContents(this.size, this.visible.clone(), this.#durable.clone());
    copy.#unflushed = [...this.#unflushed];
    copy.#flushedWrites = this.#flushedWrites;
    return copy;
  }

  /** What would be left if the power went now. */
  afterPowerCut(keep: Survival, random: SeededRandom): DiskContents {
    const bytes = this.#durable.clone();
    if (keep !== 'none') {
      for (const write of keep === 'all' ? this.#unflushed : pickSurvivors(this.#unflushed, random))
        store(bytes, write);
    }
    return new DiskContents(this.size, bytes);
  }

  #flush(writes: number, lossSeed: number | undefined): void {
    const covered = this.#unflushed.splice(0, writes - this.#flushedWrites);
    this.#flushedWrites += covered.length;
    const landed = lossSeed === undefined ? covered : pickSurvivors(covered, new SeededRandom(lossSeed));
    for (const write of landed) store(this.#durable, write);
  }

  #resize(size: number): void {
    if (size < this.size) {
      for (const bytes of [this.visible, this.#durable]) bytes.clear(size, this.size - size);
      this.#unflushed = this.#unflushed.map((write) => clip(write, size));
    }
    this.size = size;
  }

  #flip(offset: number, mask: number): void {
    const byte = new Uint8Array(1);
    for (const bytes of [this.visible, this.#durable]) {
      bytes.read(byte, offset);
      byte[0] ^= mask;
      bytes.write(byte, offset);
    }
    // Or the next flush would mend the byte.
    this.#unflushed = this.#unflushed.map((write) => {
      if (!write.data || offset < write.offset || offset >= write.offset + write.length) return write;
      const data = write.data.slice();
      data[offset - write.offset] ^= mask;
      return { ...write, data };
    });
  }
}
