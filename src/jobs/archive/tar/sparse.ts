// GNU tar's four ways to say where a sparse file has data. Each gives offsets and lengths in turn.

import type { ByteReader } from '../../../base/byte-reader.js';
import type { Range } from '../../../base/range-list.js';
import { decodeText, encodeText } from '../../../base/text.js';
import { BLOCK, malformed, type Place, readNumber, requireCount } from './header.js';
import type { PaxRecord } from './pax.js';

/** The size of a sparse file in GNU's own format. */
export const OLD_REAL_SIZE: Place = [483, 12];
const OLD_NUMBER = 12;
/** It bounds the memory that an archive can claim. */
const MOST_NUMBERS = 1 << 23;
const NUMBER = 'a place in a sparse file';

function add(numbers: number[], value: number | string): void {
  if (numbers.push(requireCount(value, NUMBER)) > MOST_NUMBERS) throw malformed('a sparse file has too many pieces');
}

/** GNU's own format: four pairs in the header, and 21 in each block that continues it. */
export async function readOldMap(header: Uint8Array, input: ByteReader): Promise<number[]> {
  const numbers: number[] = [];
  for (let [block, at, pairs] = [header, 386, 4]; ; [block, at, pairs] = [await input.bytes(BLOCK), 0, 21]) {
    const end = at + 2 * pairs * OLD_NUMBER;
    for (; at < end && block[at] !== 0; at += OLD_NUMBER) add(numbers, readNumber(block, [at, OLD_NUMBER]));
    if (block[end] === 0) return numbers;
  }
}

/** Versions 0.0 and 0.1 for pax: a record for each number, or one for all. */
export function mapInRecords(records: readonly PaxRecord[]): number[] {
  return records
    .filter(([key]) => /^GNU\.sparse\.(offset|numbytes|map)$/.test(key))
    .flatMap(([, value]) => (value.length > 0 ? decodeText(value).split(',') : []))
    .map((text) => requireCount(text, NUMBER));
}

/** Version 1.0: lines of decimal text before the data, the first of which counts the pairs. */
export async function readLeadingMap(input: ByteReader): Promise<number[]> {
  const numbers: number[] = [];
  const complete = (): boolean => numbers.length > 2 * numbers[0];
  for (let unfinished = ''; !complete();) {
    const lines = (unfinished + decodeText(await input.bytes(BLOCK))).split('\n');
    unfinished = lines.pop() as string;
    if (lines.length === 0) throw malformed('the map of a sparse file is malformed');
    for (const line of lines) if (!complete()) add(numbers, line);
  }
  return numbers.slice(1);
}

/** The map of version 1.0. An empty last piece tells GNU tar of a hole at the end. */
export function encodeLeadingMap(ranges: readonly Range[], size: number): Uint8Array {
  const pieces = ranges.at(-1)?.end === size ? ranges : [...ranges, { start: size, end: size }];
  return encodeText(`${pieces.length}\n${pieces.map(({ start, end }) => `${start}\n${end - start}\n`).join('')}`);
}

export function toRanges(numbers: readonly number[], size: number): Range[] {
  const ranges: Range[] = [];
  for (let i = 0, position = 0; i < numbers.length; i += 2) {
    const [start, end] = [numbers[i], numbers[i] + numbers[i + 1]];
    if (start === end) continue;
    if (!(start >= position && end <= size)) throw malformed('the pieces of a sparse file overlap or pass its end');
    ranges.push({ start, end: (position = end) });
  }
  return ranges;
}
