/**
 * The storage under a volume. `size`, `read`, `write` and `flush` make a working device.
 *
 * Requests are aligned multiples of 512 bytes, and several may be in flight. An aligned 4,096-byte write lands whole
 * or not at all. A device keeps no buffer past its promise.
 * @public
 */
export interface BlockDevice {
  /** In bytes. */
  readonly size: number;
  /** A read-only device can only be mounted read-only. */
  readonly readOnly?: boolean;
  /** Fills `into`, or rejects. */
  read(into: Uint8Array, offset: number): Promise<void>;
  /** May be lost, torn or reordered until a flush. */
  write(data: Uint8Array, offset: number): Promise<void>;
  /** Every write that had finished is durable when this resolves. */
  flush(): Promise<void>;
  /** The range's contents are no longer needed. */
  discard?(offset: number, length: number): Promise<void>;
  /** Grows or shrinks the device. */
  resize?(size: number): Promise<void>;
  /** Called by whoever opened the device. */
  close?(): Promise<void>;
  /** `read`, before it returns. A synchronous mount needs this, `writeSync` and `flushSync`, and uses no promise method. */
  readSync?(into: Uint8Array, offset: number): void;
  /** `write`, before it returns. */
  writeSync?(data: Uint8Array, offset: number): void;
  /** `flush`, before it returns. */
  flushSync?(): void;
  /** `discard`, before it returns. Without it, a synchronous mount discards nothing. */
  discardSync?(offset: number, length: number): void;
  /** `resize`, before it returns. Without it, a synchronous mount leaves the device's size as it is. */
  resizeSync?(size: number): void;
  /** For a wrapper of ours: the device that takes its writes, and where on that its first byte lies. @internal */
  readonly writesTo?: { readonly device: BlockDevice; readonly offset: number };
  /** Why other writers may not be kept out, if a lock could not be taken. @internal */
  readonly lockWarning?: string;
}
