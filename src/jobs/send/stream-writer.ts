import { allocateBytes } from '#platform';
import { NO_BYTES, set64, viewOf } from '../../base/bytes.js';
import type { Timestamp } from '../../base/environment.js';
import { KiB, MiB } from '../../base/size.js';
import { encodeText } from '../../base/text.js';
import { MAX_PATH_LENGTH } from '../../files/directory/symlinks.js';
import { writeTimestamp } from '../../format/inode-item.js';
import {
  Attribute,
  COMMAND_HEADER_SIZE,
  commandCrc,
  CommandField,
  STREAM_HEADER_SIZE,
  STREAM_MAGIC,
} from '../../format/send-stream.js';
import { pathTooLong } from '../../procedures/comparison/snapshot.js';

const CHUNK_BYTES = 2 * MiB;
const FIRST_BUFFER_BYTES = 64 * KiB;
/** Room for the command that fills a chunk, and for a few after it. */
const SLACK_BYTES = 192 * KiB;

/** Builds the chunks of a stream. A command gets its CRC when its chunk is taken, so data can be filled in until then. */
export class StreamWriter {
  /** The chunk so far. It may be replaced by a larger one while commands are added. */
  buffer = NO_BYTES;
  /** The most file data for one command. Version 1 limits a whole command to 64 KiB. */
  readonly largestWrite: number;
  private view = viewOf(NO_BYTES);
  private length = 0;
  private commandAt = 0;
  private firstCommandAt = STREAM_HEADER_SIZE;
  /** Several commands in a row have one path. */
  private lastPath = '';
  private lastPathBytes = NO_BYTES;

  constructor(readonly version: number) {
    this.largestWrite = version === 1 ? 48 * KiB : 128 * KiB;
    this.extend(STREAM_HEADER_SIZE);
    this.buffer.set(STREAM_MAGIC);
    this.view.setUint32(STREAM_MAGIC.length, version, true);
  }

  get full(): boolean {
    return this.length >= CHUNK_BYTES;
  }

  /** Begins a command, which takes the attributes that follow. */
  command(type: number, path?: string): this {
    this.closeCommand();
    this.commandAt = this.extend(COMMAND_HEADER_SIZE);
    this.view.setUint16(this.commandAt + CommandField.TYPE, type, true);
    return path === undefined ? this : this.path(Attribute.PATH, path);
  }

  path(attribute: number, path: string): this {
    if (path !== this.lastPath) this.lastPathBytes = encodeText((this.lastPath = path));
    const bytes = this.lastPathBytes;
    if (bytes.length > MAX_PATH_LENGTH) throw pathTooLong();
    const at = this.attribute(attribute, bytes.length);
    const { buffer } = this;
    for (let i = 0; i < bytes.length; i++) buffer[at + i] = bytes[i];
    return this;
  }

  bytes(attribute: number, value: Uint8Array): this {
    const at = this.attribute(attribute, value.length);
    this.buffer.set(value, at);
    return this;
  }

  u32(attribute: number, value: number): this {
    const at = this.attribute(attribute, 4);
    this.view.setUint32(at, value, true);
    return this;
  }

  u64(attribute: number, value: number): this {
    const at = this.attribute(attribute, 8);
    set64(this.view, at, value);
    return this;
  }

  time(attribute: number, value: Timestamp): this {
    const at = this.attribute(attribute, 12);
    writeTimestamp(this.view, at, value);
    return this;
  }

  /** Ends the command with room for data, which is not cleared. Gives its place in the buffer. */
  data(length: number): number {
    if (this.version === 1) return this.attribute(Attribute.DATA, length);
    const at = this.extend(2 + length);
    this.view.setUint16(at, Attribute.DATA, true);
    return at + 2;
  }

  /** Hands over the commands so far. */
  take(): Uint8Array {
    this.closeCommand();
    const { buffer, view, length } = this;
    for (let at = this.firstCommandAt, end: number; at < length; at = end) {
      end = at + COMMAND_HEADER_SIZE + view.getUint32(at, true);
      view.setUint32(at + CommandField.CRC, commandCrc(buffer, at, end), true);
    }
    this.buffer = NO_BYTES;
    this.length = this.commandAt = this.firstCommandAt = 0;
    return buffer.subarray(0, length);
  }

  private closeCommand(): void {
    if (this.length === this.firstCommandAt) return;
    this.view.setUint32(this.commandAt + CommandField.LENGTH, this.length - this.commandAt - COMMAND_HEADER_SIZE, true);
  }

  private attribute(type: number, length: number): number {
    const at = this.extend(4 + length);
    this.view.setUint16(at, type, true);
    this.view.setUint16(at + 2, length, true);
    return at + 4;
  }

  private extend(count: number): number {
    const at = this.length;
    if ((this.length += count) > this.buffer.length) this.grow(at);
    return at;
  }

  /** Only a stream's first buffer is small, so that a short stream takes little memory. */
  private grow(used: number): void {
    const isFirst = used === 0 && this.firstCommandAt > 0;
    const larger = allocateBytes(isFirst ? FIRST_BUFFER_BYTES : Math.max(CHUNK_BYTES + SLACK_BYTES, 2 * this.length));
    larger.set(this.buffer.subarray(0, used));
    this.buffer = larger;
    this.view = viewOf(larger);
  }
}
