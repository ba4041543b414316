import { gunzip } from '#platform';
import { ByteReader } from '../../../base/byte-reader.js';
import { copyOf, isZero } from '../../../base/bytes.js';
import { BtrfsError, reasonOf } from '../../../base/errors.js';
import { type Range, rangeBytes } from '../../../base/range-list.js';
import { MiB } from '../../../base/size.js';
import { decodeText } from '../../../base/text.js';
import { decompressZstdStream } from '../../../codec/zstd/stream-decoder.js';
import { Mode } from '../../../format/inode-item.js';
import { recognise, SIGNATURE_BYTES } from '../../../format/signatures.js';
import { awaited } from '../../../task/future.js';
import { DONE, type Task } from '../../../task/task.js';
import { type Omit, type TreeEntry, type TreeSource, wholeFile } from '../entry.js';
import { SOLARIS_ACL, solarisAclRecords } from './access.js';
import { BLOCK, Field, isHeader, malformed, padding, readNumber, readText, requireCount } from './header.js';
import { Member } from './member.js';
import { decodeRecords, type PaxRecord } from './pax.js';
import { mapInRecords, OLD_REAL_SIZE, readLeadingMap, readOldMap, toRanges } from './sparse.js';

const SUBJECT = 'the tar archive';
/** The flags of headers that only say something of what follows: pax's, GNU's long names, and a volume's label. */
const PREFACES = ['x', 'X', 'g', 'L', 'K', 'V'];
const LARGEST_PREFACE = 16 * MiB;

/** The decoder reads ahead, so it gets copies. */
async function* decompressGzip(input: ByteReader): AsyncGenerator<Uint8Array> {
  let sourceFailure: unknown;
  async function* copies(): AsyncGenerator<Uint8Array> {
    try {
      for await (const chunk of input.rest()) yield copyOf(chunk);
    } catch (error) {
      throw (sourceFailure = error);
    }
  }
  try {
    yield* gunzip(copies());
  } catch (cause) {
    throw sourceFailure ?? new BtrfsError('EIO', `damaged gzip data: ${reasonOf(cause)}`, { cause });
  }
}

async function startsTar(input: ByteReader): Promise<boolean> {
  const first = await input.peek(BLOCK);
  if (first.length < BLOCK) return false;
  // Disk images start with zeros too, but an archive with no members has nothing else.
  return isHeader(first) || isZero(await input.peek(SIGNATURE_BYTES));
}

/** The tar archive in a stream that may be compressed. */
async function unpack(stored: ByteReader): Promise<ByteReader> {
  if (await startsTar(stored)) return stored;
  let input = stored;
  const { compressor } = recognise(await stored.peek(BLOCK)) ?? {};
  if (compressor === 'gzip' || compressor === 'zstd') {
    input = new ByteReader(
      compressor === 'gzip' ? decompressGzip(stored) : decompressZstdStream(stored.rest()),
      SUBJECT,
    );
    if (await startsTar(input)) return input;
  }
  const start = await input.peek(SIGNATURE_BYTES);
  const contents = recognise(start);
  input.close();
  if (contents?.name.includes('tar archive')) throw malformed('its first header is cut short or has a bad checksum');
  const way = contents?.compressor ? `: unpack it on the way with \`${contents.compressor} -dc FILE |\`` : '';
  const state = start.length === 0 ? 'empty' : (contents?.name ?? 'of no known kind');
  throw new BtrfsError('EINVAL', `not a tar archive: the source is ${state}${way}`);
}

/** The members of a ustar, pax or GNU archive, which may be compressed with gzip or zstd. */
export class TarReader implements TreeSource {
  readonly findsHoles = false;
  private readonly header = new Uint8Array(BLOCK);
  private readonly globals = new Map<string, Uint8Array>();
  private nextHeaderAt = 0;
  /** Where the last member ends, without its padding. */
  private memberEnd = 0;

  private constructor(
    private readonly stored: ByteReader,
    private readonly input: ByteReader,
    private readonly total: number,
    private readonly omit: Omit,
  ) {}

  /** Refuses what is no archive. `total` is the stream's length, or 0. */
  static *open(stream: AsyncIterable<Uint8Array>, total: number, omit: Omit, signal?: AbortSignal): Task<TarReader> {
    const stored = new ByteReader(stream, SUBJECT, signal);
    try {
      return new TarReader(stored, yield* awaited(unpack(stored)), total, omit);
    } catch (error) {
      stored.close();
      throw error;
    }
  }

  *next(): Task<TreeEntry | undefined> {
    return yield* awaited(this.readEntry());
  }

  read(into: Uint8Array): Task<void> {
    const reading = this.input.read(into);
    return reading ? awaited(reading) : DONE;
  }

  progress(): { done: number; total: number } {
    return { done: this.stored.position, total: this.total };
  }

  close(): void {
    this.input.close();
    this.stored.close();
  }

  private async readEntry(): Promise<TreeEntry | undefined> {
    const { input, header } = this;
    let records: PaxRecord[] = [];
    if (await this.endsUnmarked()) return undefined;
    for (;;) {
      await input.skip(this.nextHeaderAt - input.position);
      await input.read(header);
      if (isZero(header)) return this.finish();
      if (!isHeader(header)) throw malformed(`the header at byte ${this.nextHeaderAt} has a bad checksum`);
      const flag = readText(header, Field.TYPE);
      const isAcl = flag === 'A' && SOLARIS_ACL.test(decodeText(await input.peek(BLOCK)));
      if (!PREFACES.includes(flag) && !isAcl) return this.readMember(records);
      const size = requireCount(readNumber(header, Field.SIZE), 'the size of an extended header');
      if (size > LARGEST_PREFACE) throw malformed(`an extended header has ${size} bytes`);
      const data = await input.bytes(size);
      this.nextHeaderAt = input.position + padding(size);
      if (flag === 'g') for (const [key, value] of decodeRecords(data)) this.globals.set(key, value);
      else if (isAcl) records = records.concat(solarisAclRecords(data));
      else if (flag === 'L' || flag === 'K') {
        records.unshift([
          flag === 'L' ? 'path' : 'linkpath',
          data.subarray(0, data.includes(0) ? data.indexOf(0) : size),
        ]);
      } else if (flag !== 'V') records = records.concat(decodeRecords(data));
    }
  }

  private async readMember(records: readonly PaxRecord[]): Promise<TreeEntry> {
    const { input } = this;
    const member = new Member(this.header, records.length > 0 ? new Map([...this.globals, ...records]) : this.globals);
    const oldMap = member.flag === 'S' ? await readOldMap(this.header, input) : undefined;
    const { storedSize } = member;
    const dataEnd = (this.memberEnd = input.position + storedSize);
    this.nextHeaderAt = dataEnd + padding(storedSize);
    if (member.type !== Mode.FILE || member.flag === '1') return member.toEntry(0, [], this.omit);

    const sizeKey = ['GNU.sparse.realsize', 'GNU.sparse.size'].find((key) => member.text(key));
    if (!oldMap && !sizeKey) return member.toEntry(storedSize, wholeFile(storedSize), this.omit);
    const size = member.count(sizeKey ?? 'real size', OLD_REAL_SIZE);
    const leading = member.text('GNU.sparse.major') === '1';
    const ranges: Range[] = toRanges(oldMap ?? (leading ? await readLeadingMap(input) : mapInRecords(records)), size);
    if (rangeBytes(ranges) !== dataEnd - input.position) {
      throw malformed(`the map of the sparse file '${member.name}' does not match its data`);
    }
    return member.toEntry(size, ranges, this.omit);
  }

  /** Some container layers stop after the last member's data, even before its padding. */
  private async endsUnmarked(): Promise<boolean> {
    const { input } = this;
    await input.skip(this.memberEnd - input.position);
    const length = this.nextHeaderAt - this.memberEnd + BLOCK;
    const rest = await input.peek(length);
    if (rest.length === length || !isZero(rest.subarray(length - BLOCK))) return false;
    this.omit('', `the archive has no end mark: if it was cut short at byte ${this.memberEnd}, members are missing`);
    return true;
  }

  /** Reads on to the stream's end, where a compressor keeps its checksum. */
  private async finish(): Promise<undefined> {
    let blank = true;
    for await (const chunk of this.input.rest()) blank &&= isZero(chunk);
    if (!blank) this.omit('', `all after the archive's end mark, at byte ${this.nextHeaderAt}, was left out`);
    return undefined;
  }
}
