// Huffman's algorithm with a limit on the length of a code.

const SYMBOL_BITS = 9;
const MAX_SYMBOLS = 1 << SYMBOL_BITS;

const codesOfLength = new Int32Array(16);
/** Each used symbol under its count, so that a plain sort orders them. */
const leaves = new Int32Array(MAX_SYMBOLS);
/** The tree's nodes: leaves first, then inner nodes in the order of their making. */
const weights = new Int32Array(2 * MAX_SYMBOLS);
const parents = new Int32Array(2 * MAX_SYMBOLS);
const depths = new Int32Array(2 * MAX_SYMBOLS);

function sortLeaves(counts: Int32Array): number {
  let used = 0;
  for (let symbol = 0; symbol < counts.length; symbol++) {
    if (counts[symbol] > 0) leaves[used++] = (counts[symbol] << SYMBOL_BITS) | symbol;
  }
  // A complete code, which every decoder takes, needs two symbols.
  for (let symbol = 0; used < 2; symbol++) if (counts[symbol] === 0) leaves[used++] = symbol;
  leaves.subarray(0, used).sort();
  return used;
}

/** Inner nodes come out in order of weight, so the lightest node is always at the front of one of two queues. */
function measureDepths(used: number): void {
  for (let i = 0; i < used; i++) weights[i] = leaves[i] >> SYMBOL_BITS;
  const root = 2 * used - 2;
  let leaf = 0;
  let inner = used;
  for (let node = used; node <= root; node++) {
    weights[node] = 0;
    for (let i = 0; i < 2; i++) {
      const child = leaf < used && (inner === node || weights[leaf] <= weights[inner]) ? leaf++ : inner++;
      weights[node] += weights[child];
      parents[child] = node;
    }
  }
  depths[root] = 0;
  for (let node = root - 1; node >= 0; node--) depths[node] = depths[parents[node]] + 1;
}

/** Chooses the lengths of a complete prefix code for symbols that occur `counts` times, none above `maxBits` ≤ 15. */
export function chooseLengths(counts: Int32Array, maxBits: number, lengths: Uint8Array): void {
  const used = sortLeaves(counts);
  measureDepths(used);
  codesOfLength.fill(0);
  let excess = -(1 << maxBits);
  for (let i = 0; i < used; i++) {
    const length = Math.min(depths[i], maxBits);
    codesOfLength[length]++;
    excess += 1 << (maxBits - length);
  }
  // Cutting long codes overfills the code space. Pairing one of them with a shorter code wins one place back.
  for (; excess > 0; excess--) {
    let length = maxBits - 1;
    while (codesOfLength[length] === 0) length--;
    codesOfLength[length]--;
    codesOfLength[length + 1] += 2;
    codesOfLength[maxBits]--;
  }
  lengths.fill(0);
  for (let length = maxBits, leaf = 0; length > 0; length--) {
    for (let i = codesOfLength[length]; i > 0; i--) lengths[leaves[leaf++] & ((1 << SYMBOL_BITS) - 1)] = length;
  }
}
