import { BtrfsError } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { checkRange } from '../device/requests.js';
import { browserError } from './browser-error.js';

/** A read-only device over a `File` or a `Blob` of any size. Only the bytes that are asked for are loaded. @public */
export class BlobDevice implements BlockDevice {
  /** In bytes. */
  readonly size: number;
  /** Always. An `OverlayDevice` makes it writable. */
  readonly readOnly = true;
  readonly #blob: Blob;

  constructor(blob: Blob) {
    if (!(blob instanceof Blob)) throw new BtrfsError('ERR_INVALID_ARG_TYPE', 'a BlobDevice needs a File or a Blob');
    this.size = blob.size;
    this.#blob = blob;
  }

  /** Fills `into` from `offset`. It is `ESTALE` if the file has changed since it was picked. */
  async read(into: Uint8Array, offset: number): Promise<void> {
    checkRange(this, 'read', offset, into.length);
    try {
      const bytes = new Uint8Array(await this.#blob.slice(offset, offset + into.length).arrayBuffer());
      if (bytes.length !== into.length) throw new DOMException('the file has shrunk', 'NotReadableError');
      into.set(bytes);
    } catch (cause) {
      throw browserError(cause, 'read', (this.#blob as Partial<File>).name ?? 'blob');
    }
  }

  /** Always rejects, with `EROFS`. */
  write(data: Uint8Array, offset: number): Promise<void>;
  async write(): Promise<void> {
    throw new BtrfsError('EROFS', 'a File or a Blob is read-only: put an OverlayDevice on top to write');
  }

  /** Does nothing. */
  async flush(): Promise<void> {}
}
