/**
 * A getter for a value that is made on first use. The value sits in a property that is written only once, so V8 compiles
 * the addresses and lengths of its arrays into the caller, which it cannot do for a `let`.
 */
export function lazily<T>(make: () => T): () => T {
  const cell: { value?: T } = {};
  return () => (cell.value ??= make());
}

/** One run of memory, seen as bytes and as unaligned words. */
export class Memory {
  readonly bytes: Uint8Array;
  readonly view: DataView;

  constructor(size: number) {
    this.bytes = new Uint8Array(size);
    this.view = new DataView(this.bytes.buffer);
  }
}
