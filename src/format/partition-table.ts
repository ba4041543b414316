// GPT, from the UEFI specification, and MBR with its chain of logical partitions.

import { bytesMatch, copyOf, getI64, isZero, viewOf } from '../base/bytes.js';
import { MiB } from '../base/size.js';
import { encodeText } from '../base/text.js';

/** One partition. Its place is in bytes. */
export interface Partition {
  /** As Linux counts: from 1, and the logical partitions of an MBR from 5. */
  readonly number: number;
  readonly start: number;
  readonly size: number;
  /** Its name in a GPT. */
  readonly name: string;
}

/** Where a GPT header says that its entries are. */
export interface GptHeader {
  readonly entriesAt: number;
  readonly count: number;
  readonly entrySize: number;
  readonly entriesChecksum: number;
}

/** One of the four slots of an MBR or of an extended boot record, in sectors. */
export interface MbrSlot {
  readonly kind: 'empty' | 'data' | 'extended' | 'protective';
  readonly first: number;
  readonly count: number;
}

const GPT_MAGIC = encodeText('EFI PART');
const GPT_HEADER_SIZE = 92;
const GPT_ENTRY_SIZE = 128;
const LARGEST_GPT = MiB;
const MBR_SLOTS_AT = 446;
const MBR_KINDS: Record<number, MbrSlot['kind']> = {
  0x00: 'empty',
  0x05: 'extended',
  0x0f: 'extended',
  0x85: 'extended',
  0xee: 'protective',
};

/** The CRC of zip and Ethernet. A table would not pay for the few KiB that a disk has of this. */
export function crc32(bytes: Uint8Array): number {
  let crc = -1;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (0xedb88320 & -(crc & 1));
  }
  return ~crc >>> 0;
}

/** Decodes the sector with this number, if it is a sound GPT header. */
export function decodeGptHeader(sector: Uint8Array, number: number): GptHeader | undefined {
  if (!bytesMatch(sector, 0, GPT_MAGIC)) return undefined;
  const view = viewOf(sector);
  const size = view.getUint32(12, true);
  if (size < GPT_HEADER_SIZE || size > sector.length || getI64(view, 24) !== number) return undefined;
  if (crc32(copyOf(sector, 0, size).fill(0, 16, 20)) !== view.getUint32(16, true)) return undefined;
  const entriesAt = getI64(view, 72) * sector.length;
  const [count, entrySize] = [view.getUint32(80, true), view.getUint32(84, true)];
  if (entriesAt <= 0 || entrySize < GPT_ENTRY_SIZE || count * entrySize > LARGEST_GPT) return undefined;
  return { entriesAt, count, entrySize, entriesChecksum: view.getUint32(88, true) };
}

/** The partitions of a GPT, if its entries match their checksum. */
export function decodeGptEntries(bytes: Uint8Array, header: GptHeader, sectorSize: number): Partition[] | undefined {
  const { count, entrySize } = header;
  if (crc32(bytes.subarray(0, count * entrySize)) !== header.entriesChecksum) return undefined;
  const view = viewOf(bytes);
  const partitions: Partition[] = [];
  for (let index = 0, at = 0; index < count; index++, at += entrySize) {
    const [first, last] = [getI64(view, at + 32), getI64(view, at + 40)];
    if (isZero(bytes.subarray(at, at + 16)) || first <= 0 || last < first) continue;
    const [name] = new TextDecoder('utf-16le').decode(bytes.subarray(at + 56, at + GPT_ENTRY_SIZE)).split('\0');
    partitions.push({ number: index + 1, start: first * sectorSize, size: (last - first + 1) * sectorSize, name });
  }
  return partitions;
}

/** The slots of a boot record; none if it lacks the signature, or holds boot code in their place. */
export function decodeMbr(sector: Uint8Array): MbrSlot[] {
  const places = [0, 1, 2, 3].map((index) => MBR_SLOTS_AT + 16 * index);
  if (sector[510] !== 0x55 || sector[511] !== 0xaa || places.some((at) => sector[at] & 0x7f)) return [];
  const view = viewOf(sector);
  return places.map((at) => {
    const [first, count] = [view.getUint32(at + 8, true), view.getUint32(at + 12, true)];
    return { kind: first === 0 || count === 0 ? 'empty' : (MBR_KINDS[sector[at + 4]] ?? 'data'), first, count };
  });
}
