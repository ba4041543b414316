import { viewOf } from '../base/bytes.js';

const RUN_BYTES = 16;
const RUN_INTERVAL = 256;
const FEW_VALUES = 64;
const MANY_VALUES = 200;
const CORE_PERCENT = 90;
const MAX_ENTROPY_BITS = 0.8 * 8;

/** Where no value has more than one in this many bytes of the sample, its entropy is above that. */
const FLAT_SHARE = Math.ceil(2 ** MAX_ENTROPY_BITS);

const counts = new Int32Array(256);

/** Where in the data a byte of the sample lies. */
function sampled(index: number): number {
  return (index >> 4) * RUN_INTERVAL + (index & (RUN_BYTES - 1));
}

function halvesAreEqual(data: Uint8Array, sampleSize: number): boolean {
  const half = sampleSize >> 1;
  for (let i = 0; i < half; i++) if (data[sampled(i)] !== data[sampled(half + i)]) return false;
  return true;
}

function countWord(word: number): void {
  counts[word & 255]++;
  counts[(word >> 8) & 255]++;
  counts[(word >> 16) & 255]++;
  counts[word >>> 24]++;
}

function countSample(data: Uint8Array): void {
  counts.fill(0);
  const view = viewOf(data);
  let start = 0;
  for (const last = data.length - RUN_BYTES; start <= last; start += RUN_INTERVAL) {
    countWord(view.getInt32(start, true));
    countWord(view.getInt32(start + 4, true));
    countWord(view.getInt32(start + 8, true));
    countWord(view.getInt32(start + 12, true));
  }
  for (; start < data.length; start++) counts[data[start]]++;
}

/** How many of the most frequent values make up 90% of the sample. */
function coreSize(sampleSize: number): number {
  counts.sort();
  let values = 0;
  for (let covered = 0; 100 * covered < CORE_PERCENT * sampleSize; values++) covered += counts[255 - values];
  return values;
}

function entropyBits(sampleSize: number): number {
  let sum = 0;
  for (let i = 0; i < counts.length; i++) if (counts[i] > 0) sum += counts[i] * Math.log2(counts[i]);
  return Math.log2(sampleSize) - sum / sampleSize;
}

/** Guesses, from 16 bytes in every 256, whether compressing `data` is worth trying. */
export function looksCompressible(data: Uint8Array): boolean {
  const rest = data.length % RUN_INTERVAL;
  const sampleSize = ((data.length - rest) / RUN_INTERVAL) * RUN_BYTES + Math.min(rest, RUN_BYTES);
  if (halvesAreEqual(data, sampleSize)) return true;
  countSample(data);
  let distinct = 0;
  let most = 0;
  for (let i = 0; i < counts.length; i++) {
    if (counts[i] > 0) distinct++;
    most = Math.max(most, counts[i]);
  }
  // Noise is spared the sorting: so flat a sample would fail each of the tests below.
  if (most * FLAT_SHARE <= sampleSize) return false;
  if (distinct < FEW_VALUES) return true;
  const core = coreSize(sampleSize);
  if (core <= FEW_VALUES) return true;
  return core < MANY_VALUES && entropyBits(sampleSize) < MAX_ENTROPY_BITS;
}
