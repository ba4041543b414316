// The finders of the low levels, which keep one candidate for each hash and take the first match that they see.
import * as store from './sequence-store.js';
import { lazily } from './workspace.js';

// V8 folds a module's own constants into its loops, but loads imported ones at every use.
const { addMatch, matchEnd, matchStart, mix, sequenceStore } = store;

const SHORT_LOG = 15;
const LONG_LOG = 15;
/** The step grows by one with every `2 ** SKIP_LOG` bytes that had no match. */
const SKIP_LOG = 7;

const workspace = lazily(() => ({
  shortTable: new Int32Array(1 << SHORT_LOG),
  longTable: new Int32Array(1 << LONG_LOG),
}));

/** The mask of the part of a second word that belongs to a key of `keyBytes` bytes, 4 to 7. */
function keyMask(keyBytes: number): number {
  return ~(-1 << (8 * (keyBytes - 4)));
}

/** Finds matches in the first `length` bytes with one table, and returns the size of the list. */
export function findWithOneHash(length: number, keyBytes: number): number {
  const { source, matches } = sequenceStore();
  const { view } = source;
  const { shortTable } = workspace();
  shortTable.fill(0);
  const mask = keyMask(keyBytes);
  const end = length | 0;
  const last = (end - 8) | 0;
  let size = 0;
  let anchor = 0;
  let offset = 1;
  for (let at = 1; at < last;) {
    const word = view.getInt32(at, true);
    const slot = mix(word, view.getInt32((at + 4) | 0, true) & mask) >>> (32 - SHORT_LOG);
    const candidate = shortTable[slot];
    shortTable[slot] = at;
    if (view.getInt32((at + 1) | 0, true) === view.getInt32((at + 1 - offset) | 0, true)) {
      at = (at + 1) | 0;
    } else if (view.getInt32(candidate, true) === word) {
      offset = (at - candidate) | 0;
    } else {
      at = (at + 1 + ((at - anchor) >> SKIP_LOG)) | 0;
      continue;
    }
    const start = matchStart(view, at, offset, anchor);
    const inside = (at + 1) | 0;
    at = anchor = matchEnd(view, (at + 4) | 0, offset, end);
    size = addMatch(matches, size, start, at, offset);
    if (at >= last) break;
    shortTable[slotAt(view, inside, mask, SHORT_LOG)] = inside;
    shortTable[slotAt(view, (at - 2) | 0, mask, SHORT_LOG)] = (at - 2) | 0;
  }
  return size;
}

function slotAt(view: DataView, at: number, mask: number, log: number): number {
  return mix(view.getInt32(at, true), view.getInt32((at + 4) | 0, true) & mask) >>> (32 - log);
}

/** As {@link findWithOneHash}, with a second table, keyed by eight bytes, that is asked first. */
export function findWithTwoHashes(length: number, keyBytes: number): number {
  const { source, matches } = sequenceStore();
  const { view } = source;
  const { shortTable, longTable } = workspace();
  shortTable.fill(0);
  longTable.fill(0);
  const mask = keyMask(keyBytes);
  const end = length | 0;
  const last = (end - 9) | 0;
  let size = 0;
  let anchor = 0;
  let offset = 1;
  let olderOffset = 1;
  for (let at = 1; at < last;) {
    const low = view.getInt32(at, true);
    const high = view.getInt32((at + 4) | 0, true);
    const longSlot = mix(low, high) >>> (32 - LONG_LOG);
    const shortSlot = mix(low, high & mask) >>> (32 - SHORT_LOG);
    const longCandidate = longTable[longSlot];
    const shortCandidate = shortTable[shortSlot];
    longTable[longSlot] = shortTable[shortSlot] = at;
    const next = (at + 1) | 0;
    const nextLow = (low >>> 8) | (high << 24);
    if (view.getInt32((next - offset) | 0, true) === nextLow) {
      at = next;
    } else if (view.getInt32(longCandidate, true) === low) {
      olderOffset = offset;
      offset = (at - longCandidate) | 0;
    } else if (view.getInt32(shortCandidate, true) === low) {
      olderOffset = offset;
      offset = (at - shortCandidate) | 0;
      // A long match one byte on is worth a literal.
      const nextHigh = view.getInt32((next + 4) | 0, true);
      const nextSlot = mix(nextLow, nextHigh) >>> (32 - LONG_LOG);
      const nextCandidate = longTable[nextSlot];
      longTable[nextSlot] = next;
      if (view.getInt32(nextCandidate, true) === nextLow) {
        at = next;
        offset = (next - nextCandidate) | 0;
      }
    } else {
      at = (next + ((at - anchor) >> SKIP_LOG)) | 0;
      continue;
    }
    const start = matchStart(view, at, offset, anchor);
    at = anchor = matchEnd(view, (at + 4) | 0, offset, end);
    size = addMatch(matches, size, start, at, offset);
    if (at >= last) break;

    const inside = (next + 1) | 0;
    longTable[slotAt(view, inside, -1, LONG_LOG)] = shortTable[slotAt(view, inside, mask, SHORT_LOG)] = inside;
    longTable[slotAt(view, (at - 2) | 0, -1, LONG_LOG)] = (at - 2) | 0;
    shortTable[slotAt(view, (at - 1) | 0, mask, SHORT_LOG)] = (at - 1) | 0;
    while (at < last && view.getInt32(at, true) === view.getInt32((at - olderOffset) | 0, true)) {
      const resumed = olderOffset;
      olderOffset = offset;
      offset = resumed;
      anchor = matchEnd(view, (at + 4) | 0, offset, end);
      size = addMatch(matches, size, at, anchor, offset);
      at = anchor;
    }
  }
  return size;
}
