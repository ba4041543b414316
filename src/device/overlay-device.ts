import { BtrfsError } from '../base/errors.js';
import { allFinished } from '../base/promises.js';
import { formatSize } from '../base/size.js';
import type { BlockDevice } from './block-device.js';
import { MemoryDevice } from './memory-device.js';
import { checkSectors, DEVICE_SECTOR } from './requests.js';

const SECTORS_PER_BITMAP = 2048;

/** A writable view of another device, which is only ever read. It closes neither of its devices. @public */
export class OverlayDevice implements BlockDevice {
  /** In bytes: the size of the base. */
  readonly size: number;
  /** `read`, before it returns. It and the next three are there if both devices can serve a synchronous mount. */
  readonly readSync?: (into: Uint8Array, offset: number) => void;
  /** `write`, before it returns. */
  readonly writeSync?: (data: Uint8Array, offset: number) => void;
  /** `flush`, before it returns. */
  readonly flushSync?: () => void;
  /** `discard`, before it returns. */
  readonly discardSync?: (offset: number, length: number) => void;
  readonly #base: BlockDevice;
  readonly #changes: BlockDevice;
  /** One bit for each sector that is read from `#changes`. */
  readonly #bitmaps = new Map<number, Uint8Array>();

  /**
   * @param base - What shows wherever nothing has been written. It may be read-only.
   * @param changes - Takes each write at its own offset; memory by default. It is scratch space: which sectors have
   * changed is known to this object alone.
   */
  constructor(base: BlockDevice, changes: BlockDevice = new MemoryDevice(base.size)) {
    if (changes === base) throw new BtrfsError('EINVAL', 'an overlay cannot keep its changes on its own base');
    if (changes.readOnly) throw new BtrfsError('EROFS', "the device for an overlay's changes is read-only");
    if (changes.size < base.size) {
      const sizes = `${formatSize(changes.size)}, and needs the base's ${formatSize(base.size)}`;
      throw new BtrfsError('EINVAL', `the device for an overlay's changes has ${sizes}`);
    }
    this.size = base.size;
    this.#base = base;
    this.#changes = changes;
    if (!base.readSync || !changes.readSync || !changes.writeSync || !changes.flushSync) return;
    this.readSync = (into, offset) => {
      for (const { source, part, at } of this.#partsOf(into, offset)) source.readSync?.(part, at);
    };
    this.writeSync = (data, offset) => {
      checkSectors(this, 'write', offset, data.length);
      changes.writeSync?.(data, offset);
      this.#mark(offset, data.length);
    };
    this.flushSync = () => changes.flushSync?.();
    this.discardSync = (offset, length) => {
      checkSectors(this, 'discard', offset, length);
      changes.discardSync?.(offset, length);
    };
  }

  /** The devices that it stands on. @internal */
  get layers(): BlockDevice[] {
    return [this.#base, this.#changes];
  }

  /** @internal */
  get writesTo(): BlockDevice['writesTo'] {
    return { device: this.#changes, offset: 0 };
  }

  /** Fills `into` with what was written, and from the base elsewhere. */
  async read(into: Uint8Array, offset: number): Promise<void> {
    await allFinished(this.#partsOf(into, offset).map(({ source, part, at }) => source.read(part, at)));
  }

  /** Writes to the device for changes. */
  async write(data: Uint8Array, offset: number): Promise<void> {
    checkSectors(this, 'write', offset, data.length);
    await this.#changes.write(data, offset);
    this.#mark(offset, data.length);
  }

  /** Flushes the device for changes. */
  async flush(): Promise<void> {
    await this.#changes.flush();
  }

  /** Frees the room that changes in the range take. */
  async discard(offset: number, length: number): Promise<void> {
    checkSectors(this, 'discard', offset, length);
    await this.#changes.discard?.(offset, length);
  }

  /** Checks a read, and splits it by the device that holds each part. */
  #partsOf(into: Uint8Array, offset: number): { source: BlockDevice; part: Uint8Array; at: number }[] {
    checkSectors(this, 'read', offset, into.length);
    const parts = [];
    for (let start = 0, end = 0; start < into.length; start = end) {
      const changed = this.#isChanged(offset + start);
      while (end < into.length && this.#isChanged(offset + end) === changed) end += DEVICE_SECTOR;
      const part = end - start === into.length ? into : into.subarray(start, end);
      parts.push({ source: changed ? this.#changes : this.#base, part, at: offset + start });
    }
    return parts;
  }

  #isChanged(offset: number): boolean {
    const sector = offset / DEVICE_SECTOR;
    const bitmap = this.#bitmaps.get(Math.floor(sector / SECTORS_PER_BITMAP));
    const bit = sector % SECTORS_PER_BITMAP;
    return bitmap !== undefined && (bitmap[bit >> 3] & (1 << (bit & 7))) !== 0;
  }

  #mark(offset: number, length: number): void {
    const end = (offset + length) / DEVICE_SECTOR;
    for (let sector = offset / DEVICE_SECTOR; sector < end; sector++) {
      const index = Math.floor(sector / SECTORS_PER_BITMAP);
      let bitmap = this.#bitmaps.get(index);
      if (!bitmap) this.#bitmaps.set(index, (bitmap = new Uint8Array(SECTORS_PER_BITMAP / 8)));
      const bit = sector % SECTORS_PER_BITMAP;
      bitmap[bit >> 3] |= 1 << (bit & 7);
    }
  }
}
