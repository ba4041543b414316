import { highHalf, joinHalves } from '../base/bytes.js';

export const KEY_SIZE = 17;

/**
 * The key of a tree item. Its two 64-bit fields are kept as signed 32-bit halves, which need no heap numbers and
 * still carry every bit of a hash or a negative object id.
 * @public
 */
export class Key {
  constructor(
    /** Bits 32 to 63 of the object id. */
    readonly objectIdHigh: number,
    /** Bits 0 to 31 of the object id. */
    readonly objectIdLow: number,
    /** One of `ItemType`. */
    readonly type: number,
    /** Bits 32 to 63 of the offset. */
    readonly offsetHigh: number,
    /** Bits 0 to 31 of the offset. */
    readonly offsetLow: number,
  ) {}

  /** A key from numbers. Negative ones wrap in 64 bits, so an offset of -1 is the greatest. */
  static of(objectId: number, type: number, offset: number): Key {
    return new Key(highHalf(objectId), objectId | 0, type, highHalf(offset), offset | 0);
  }

  /** Decodes the key stored at `at`. */
  static read(view: DataView, at: number): Key {
    return new Key(
      view.getInt32(at + 4, true),
      view.getInt32(at, true),
      view.getUint8(at + 8),
      view.getInt32(at + 13, true),
      view.getInt32(at + 9, true),
    );
  }

  /** Signed, and rounded beyond 2^53. */
  get objectId(): number {
    return joinHalves(this.objectIdHigh, this.objectIdLow);
  }

  /** Signed, and rounded beyond 2^53. */
  get offset(): number {
    return joinHalves(this.offsetHigh, this.offsetLow);
  }

  /** Encodes the key at `at`. */
  write(view: DataView, at: number): void {
    view.setInt32(at, this.objectIdLow, true);
    view.setInt32(at + 4, this.objectIdHigh, true);
    view.setUint8(at + 8, this.type);
    view.setInt32(at + 9, this.offsetLow, true);
    view.setInt32(at + 13, this.offsetHigh, true);
  }

  /** Negative, zero or positive as this key sorts before, with or after `other`. */
  compare(other: Key): number {
    return (
      (this.objectIdHigh >>> 0) - (other.objectIdHigh >>> 0) ||
      (this.objectIdLow >>> 0) - (other.objectIdLow >>> 0) ||
      this.type - other.type ||
      (this.offsetHigh >>> 0) - (other.offsetHigh >>> 0) ||
      (this.offsetLow >>> 0) - (other.offsetLow >>> 0)
    );
  }

  /** The key with the next offset, which wraps to 0. */
  nextOffset(): Key {
    const low = (this.offsetLow + 1) | 0;
    return new Key(this.objectIdHigh, this.objectIdLow, this.type, (this.offsetHigh + (low === 0 ? 1 : 0)) | 0, low);
  }

  /** As `dump-tree` prints it, with the type as a number. */
  toString(): string {
    const whole = (high: number, low: number): bigint => (BigInt(high) << 32n) + BigInt(low >>> 0);
    const offset = BigInt.asUintN(64, whole(this.offsetHigh, this.offsetLow));
    return `(${whole(this.objectIdHigh, this.objectIdLow)} ${this.type} ${offset})`;
  }
}

export const FIRST_KEY: Key = Key.of(0, 0, 0);
export const LAST_KEY: Key = Key.of(-1, 255, -1);

/** -1, 0 or 1 as the key stored at `at` sorts before, with or after `key`. */
export function compareStoredKey(view: DataView, at: number, key: Key): number {
  let stored = view.getInt32(at + 4, true);
  let wanted = key.objectIdHigh;
  if (stored === wanted) {
    stored = view.getInt32(at, true);
    wanted = key.objectIdLow;
    if (stored === wanted) {
      stored = view.getUint8(at + 8);
      wanted = key.type;
      if (stored === wanted) {
        stored = view.getInt32(at + 13, true);
        wanted = key.offsetHigh;
        if (stored === wanted) {
          stored = view.getInt32(at + 9, true);
          wanted = key.offsetLow;
          if (stored === wanted) return 0;
        }
      }
    }
  }
  return stored >>> 0 < wanted >>> 0 ? -1 : 1;
}

/** Negative, zero or positive as the first stored key sorts before, with or after the second. */
export function compareStoredKeys(first: DataView, firstAt: number, second: DataView, secondAt: number): number {
  return (
    first.getUint32(firstAt + 4, true) - second.getUint32(secondAt + 4, true) ||
    first.getUint32(firstAt, true) - second.getUint32(secondAt, true) ||
    first.getUint8(firstAt + 8) - second.getUint8(secondAt + 8) ||
    first.getUint32(firstAt + 13, true) - second.getUint32(secondAt + 13, true) ||
    first.getUint32(firstAt + 9, true) - second.getUint32(secondAt + 9, true)
  );
}
