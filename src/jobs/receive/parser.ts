import { bytesMatch, getU64, NO_BYTES, viewOf } from '../../base/bytes.js';
import type { Timestamp } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import { decodeText } from '../../base/text.js';
import { UUID_SIZE } from '../../base/uuid.js';
import { readTimestamp } from '../../format/inode-item.js';
import {
  Attribute,
  Command,
  COMMAND_HEADER_SIZE,
  commandCrc,
  CommandField,
  STREAM_HEADER_SIZE,
  STREAM_MAGIC,
} from '../../format/send-stream.js';

/** Version 2 sets no limit, and Linux stays below 200 KiB. */
const LARGEST_COMMAND = 16 * MiB;
const ATTRIBUTE_SLOTS = Attribute.ENCRYPTION + 1;

function nameIn(names: Record<string, number>, value: number): string {
  return String(Object.keys(names).find((name) => names[name] === value)).toLowerCase();
}

/** The error for a stream that breaks the format. */
export function malformed(reason: string): BtrfsError {
  return new BtrfsError('EINVAL', reason);
}

/** One checked command. Its values lie in the stream's own memory, and last until the next is read. */
export class ParsedCommand {
  type = 0;
  private source = NO_BYTES;
  private view = viewOf(NO_BYTES);
  /** A bit for each attribute that it has. */
  private present = 0;
  private readonly starts = new Int32Array(ATTRIBUTE_SLOTS);
  private readonly ends = new Int32Array(ATTRIBUTE_SLOTS);
  /** Several commands in a row have one path. */
  private lastText = '';

  /** As `btrfs receive --dump` calls it. */
  get name(): string {
    return nameIn(Command, this.type);
  }

  /** Takes the command at `[at, end)`. Tells whether its attributes are known ones, and fill it exactly. */
  load(source: Uint8Array, view: DataView, at: number, end: number, version: number): boolean {
    this.source = source;
    this.view = view;
    this.type = view.getUint16(at + CommandField.TYPE, true);
    this.present = 0;
    for (at += COMMAND_HEADER_SIZE; at + 2 <= end;) {
      const attribute = view.getUint16(at, true);
      const toTheEnd = attribute === Attribute.DATA && version > 1;
      const start = at + (toTheEnd ? 2 : 4);
      if (attribute === 0 || attribute >= ATTRIBUTE_SLOTS || start > end) return false;
      this.present |= 1 << attribute;
      this.starts[attribute] = start;
      at = this.ends[attribute] = toTheEnd ? end : start + view.getUint16(at + 2, true);
    }
    return at === end;
  }

  has(attribute: number): boolean {
    return (this.present & (1 << attribute)) !== 0;
  }

  bytes(attribute: number): Uint8Array {
    const at = this.locate(attribute);
    return new Uint8Array(this.source.buffer, this.source.byteOffset + at, this.ends[attribute] - at);
  }

  text(attribute: number): string {
    const { source, lastText } = this;
    const at = this.locate(attribute);
    const length = this.ends[attribute] - at;
    let same = length === lastText.length;
    for (let i = length - 1; same && i >= 0; i--)
      same = source[at + i] < 0x80 && source[at + i] === lastText.charCodeAt(i);
    return same ? lastText : (this.lastText = decodeText(source, at, at + length));
  }

  uuid(attribute: number): Uint8Array {
    this.locate(attribute, UUID_SIZE);
    return this.bytes(attribute).slice();
  }

  u32(attribute: number): number {
    return this.view.getUint32(this.locate(attribute, 4), true);
  }

  u64(attribute: number, most = Number.MAX_SAFE_INTEGER): number {
    const value = getU64(this.view, this.locate(attribute, 8));
    if (value > most) throw malformed(`the attribute ${nameIn(Attribute, attribute)} is ${value}, more than ${most}`);
    return value;
  }

  time(attribute: number): Timestamp {
    const time = readTimestamp(this.view, this.locate(attribute, 12));
    if (time.nanoseconds >= 1e9) throw malformed(`the attribute ${nameIn(Attribute, attribute)} is not a valid time`);
    return time;
  }

  private locate(attribute: number, size?: number): number {
    if (!this.has(attribute)) throw malformed(`the attribute ${nameIn(Attribute, attribute)} is missing`);
    const at = this.starts[attribute];
    if (size === undefined || this.ends[attribute] - at === size) return at;
    throw malformed(`the attribute ${nameIn(Attribute, attribute)} does not have ${size} bytes`);
  }
}

/** Finds the commands in one or several streams, whose chunks may be cut anywhere. */
export class StreamParser {
  /** How many bytes have been read as whole headers and commands. */
  offset = 0;
  private readonly command = new ParsedCommand();
  /** 0 before a stream's header. */
  private version = 0;
  private chunk = NO_BYTES;
  private chunkView = viewOf(NO_BYTES);
  private at = 0;
  /** The start of a header or command that began in an earlier chunk. */
  private carry: Uint8Array = new Uint8Array(256);
  private carryView = viewOf(this.carry);
  private carried = 0;

  /** Gives it the next chunk, which it uses until `next` returns nothing. */
  feed(chunk: Uint8Array): void {
    this.chunk = chunk;
    this.chunkView = viewOf(chunk);
    this.at = 0;
  }

  /** The next command, if all of it has come. It is always the same object. */
  next(): ParsedCommand | undefined {
    if (this.version === 0 && !this.readStreamHeader()) return undefined;
    const { chunk, chunkView, at } = this;
    if (this.carried === 0 && at + COMMAND_HEADER_SIZE <= chunk.length) {
      const end = at + this.commandSize(chunkView, at);
      if (end <= chunk.length) return this.accept(chunk, chunkView, at, (this.at = end));
    }
    if (!this.gather(COMMAND_HEADER_SIZE)) return undefined;
    const size = this.commandSize(this.carryView, 0);
    if (!this.gather(size)) return undefined;
    this.carried = 0;
    return this.accept(this.carry, this.carryView, 0, size);
  }

  /** Fails unless the input has ended where a stream does. */
  finish(): void {
    const length = this.offset + this.carried;
    if (length === 0) throw malformed('the stream is empty');
    if (this.version !== 0 || this.carried > 0) throw malformed(`the stream is cut short after ${length} bytes`);
  }

  private readStreamHeader(): boolean {
    const whole = this.gather(STREAM_HEADER_SIZE);
    if (!bytesMatch(this.carry, 0, STREAM_MAGIC.subarray(0, this.carried))) {
      throw malformed(`the data at byte ${this.offset} is not a btrfs send stream`);
    }
    if (!whole) return false;
    const version = this.carryView.getUint32(STREAM_MAGIC.length, true);
    if (version !== 1 && version !== 2) {
      throw new BtrfsError('ENOTSUP', `the stream has version ${version}: only versions 1 and 2 can be received`);
    }
    this.version = version;
    this.offset += STREAM_HEADER_SIZE;
    this.carried = 0;
    return true;
  }

  private commandSize(view: DataView, at: number): number {
    const size = COMMAND_HEADER_SIZE + view.getUint32(at + CommandField.LENGTH, true);
    if (size > LARGEST_COMMAND)
      throw malformed(`the command at byte ${this.offset} of the stream claims ${size} bytes`);
    return size;
  }

  /** Fills the carry up to `size` bytes. Tells whether there were enough. */
  private gather(size: number): boolean {
    if (size > this.carry.length) {
      const larger = new Uint8Array(size);
      larger.set(this.carry.subarray(0, this.carried));
      this.carry = larger;
      this.carryView = viewOf(larger);
    }
    const count = Math.min(size - this.carried, this.chunk.length - this.at);
    if (count > 0) {
      this.carry.set(this.chunk.subarray(this.at, (this.at += count)), this.carried);
      this.carried += count;
    }
    return this.carried >= size;
  }

  private accept(source: Uint8Array, view: DataView, at: number, end: number): ParsedCommand {
    const { command, version, offset } = this;
    if (commandCrc(source, at, end) !== view.getUint32(at + CommandField.CRC, true)) {
      throw new BtrfsError('EIO', `the command at byte ${offset} of the stream has a bad CRC checksum`);
    }
    const wellFormed = command.load(source, view, at, end, version);
    if (command.type === 0 || command.type > (version === 1 ? Command.UPDATE_EXTENT : Command.ENCODED_WRITE)) {
      throw malformed(`the stream has the unknown command ${command.type} at byte ${offset}`);
    }
    if (!wellFormed) throw malformed(`the ${command.name} command at byte ${offset} has malformed attributes`);
    this.offset += end - at;
    if (command.type === Command.END) this.version = 0;
    return command;
  }
}
