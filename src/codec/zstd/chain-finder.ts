// The finder of the middle levels: it tries many earlier positions with the same hash, and puts a match off for a better.
import { MAX_BLOCK_SIZE } from './format.js';
import * as store from './sequence-store.js';
import { lazily } from './workspace.js';

// V8 folds a module's own constants into its loops, but loads imported ones at every use.
const { addMatch, matchEnd, matchStart, mix, sequenceStore } = store;

const HASH_LOG = 16;
/** The step grows by one with every `2 ** SKIP_LOG` bytes that had no match. */
const SKIP_LOG = 8;
/** About what a byte costs when it is not in a match, in bits. */
const BYTE_WORTH = 5;
/** A match this long ends the search. */
const LONG_ENOUGH = 512;

const workspace = lazily(() => ({
  heads: new Int32Array(1 << HASH_LOG),
  links: new Int32Array(MAX_BLOCK_SIZE),
  /** The match that `search` found, as its end and its offset. */
  found: new Int32Array(2),
}));

/** Links positions `from` to `to`, inclusive, into their chains. Position 0 ends every chain. */
function link(from: number, to: number): void {
  const { view } = sequenceStore().source;
  const { heads, links } = workspace();
  for (let at = from; at <= to; at = (at + 1) | 0) {
    const slot = mix(view.getInt32(at, true), 0) >>> (32 - HASH_LOG);
    links[at] = heads[slot];
    heads[slot] = at;
  }
}

/** Looks for the match at `at` that saves most bits. Returns those, or 0 if there is none, and leaves it in `found`. */
function search(at: number, end: number, attempts: number, latestOffset: number, olderOffset: number): number {
  const { view } = sequenceStore().source;
  const { links, found } = workspace();
  const word = view.getInt32(at, true);
  let bestEnd = (at + 3) | 0;
  let bestOffset = 0;
  let bestGain = 0;
  for (let turn = 0, offset = latestOffset; turn < 2; turn++, offset = olderOffset) {
    if ((view.getInt32((at - offset) | 0, true) ^ word) << 8 !== 0) continue;
    const reach = matchEnd(view, (at + 3) | 0, offset, end);
    const gain = (Math.imul(reach - at, BYTE_WORTH) - turn - 1) | 0;
    if (gain > bestGain) {
      bestEnd = reach;
      bestOffset = offset;
      bestGain = gain;
    }
  }
  // Only a candidate that also matches the byte after the best match can beat it.
  let tail = view.getInt32((bestEnd - 3) | 0, true);
  for (let candidate = links[at]; candidate > 0 && attempts > 0; candidate = links[candidate], attempts--) {
    const offset = (at - candidate) | 0;
    if (view.getInt32((bestEnd - 3 - offset) | 0, true) !== tail) continue;
    const reach = matchEnd(view, at, offset, end);
    const gain = (Math.imul(reach - at, BYTE_WORTH) + Math.clz32(offset + 3) - 34) | 0;
    if (gain > bestGain && reach > bestEnd) {
      bestEnd = reach;
      bestOffset = offset;
      bestGain = gain;
      if (reach - at >= LONG_ENOUGH) break;
      tail = view.getInt32((bestEnd - 3) | 0, true);
    }
  }
  found[0] = bestEnd;
  found[1] = bestOffset;
  return bestGain;
}

/**
 * Finds matches in the first `length` bytes, and returns the size of the list. It tries `attempts` candidates at a
 * position, and looks up to `patience` positions past a match for a better one.
 */
export function findWithChains(length: number, attempts: number, patience: number): number {
  const { source, matches } = sequenceStore();
  const { heads, found } = workspace();
  heads.fill(0);
  const last = length - 8;
  let size = 0;
  let anchor = 0;
  let linked = 0;
  let latestOffset = 1;
  let olderOffset = 1;
  for (let at = 1; at < last;) {
    link(linked + 1, at);
    linked = at;
    let gain = search(at, length, attempts, latestOffset, olderOffset);
    if (gain === 0) {
      at += 1 + ((at - anchor) >> SKIP_LOG);
      // Deep in data without matches, the positions that are stepped over are not worth linking either.
      if (at - linked > 4) linked = at - 1;
      continue;
    }
    let end = found[0];
    let offset = found[1];
    while (linked - at < patience && linked + 1 < last && end - at < LONG_ENOUGH) {
      linked++;
      link(linked, linked);
      const laterGain = search(linked, length, attempts, latestOffset, olderOffset);
      if (laterGain > gain + 3 * (linked - at)) {
        at = linked;
        gain = laterGain;
        end = found[0];
        offset = found[1];
      }
    }
    size = addMatch(matches, size, matchStart(source.view, at, offset, anchor), end, offset);
    at = anchor = end;
    if (offset !== latestOffset) {
      olderOffset = latestOffset;
      latestOffset = offset;
    }
  }
  return size;
}
