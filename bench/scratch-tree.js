// Random `set`s of 16 bytes in a `ScratchTree` that grows to 100,000 items, which decide how quickly a property shrinks.
// Each rate is the best of five, by the CPU time of the thread where Linux tells it, and otherwise by the clock.
import { existsSync, readFileSync } from 'node:fs';
import { Key } from 'btrfs-ts/internals';
import { ScratchTree } from 'btrfs-ts/testing';
import { SeededRandom } from '../dist/base/random.js';
import { best, report } from './support/report.js';

const ITEMS = 100_000;
const SCHEDULED = '/proc/thread-self/schedstat';
const now = existsSync(SCHEDULED) ? () => parseInt(readFileSync(SCHEDULED, 'utf8')) / 1e6 : () => performance.now();

const random = new SeededRandom(1);
const keys = Array.from({ length: ITEMS }, (_, n) => Key.of(random.uint32(), random.below(256), n));
const value = new Uint8Array(16);

function fill(nodeSize) {
  const tree = ScratchTree.create({ nodeSize });
  const start = now();
  for (const key of keys) tree.set(key, value);
  const milliseconds = now() - start;
  if (tree.shape().items !== ITEMS || tree.check().length > 0) throw new Error('the tree is wrong');
  return milliseconds;
}

for (const nodeSize of [512, 4096, 16_384]) {
  const ours = (1000 * ITEMS) / (await best(5, () => fill(nodeSize)));
  const row = { ours, theirs: 200_000, peer: 'the target', unit: 'a second', atLeast: 1 };
  report(`random sets, with nodes of ${nodeSize} bytes`, row);
}
