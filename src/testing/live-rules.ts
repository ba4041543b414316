// The rules of a writable mount that cost too much to assert at each commit.

import { bytesMatch } from '../base/bytes.js';
import type { Writer } from '../files/state.js';
import { ItemType, ObjectId } from '../format/constants.js';
import { isExtentItem } from '../format/extent-item.js';
import { readFileExtent } from '../format/file-extent.js';
import { FIRST_KEY, LAST_KEY } from '../format/key.js';
import { encodeRootItem } from '../format/root-item.js';
import { checksumMatches } from '../format/tree-block.js';
import { Findings, type Problem } from '../jobs/check/findings.js';
import type { CheckContext } from '../jobs/check/context.js';
import { forEachBlock, openLogs } from '../mount/replay/log-reader.js';
import { dataAddressAt } from '../space/data-address.js';
import type { Space } from '../space/space.js';
import { DONE, type Task } from '../task/task.js';
import { Forest } from '../transaction/forest.js';
import { scan } from '../tree/cursor.js';

/** What the mount's memory holds against its own rules. The writer has brought the trees up to date. */
export function* checkLiveRules(writer: Writer): Task<Problem[]> {
  const findings = new Findings();
  checkCache(writer, findings);
  yield* checkRootItems(writer, findings);
  yield* checkDurableSpace(writer.space, findings);
  return findings.list();
}

/** The allocator's picture against the live trees that `context` has read. */
export function checkAllocator({ findings, usedByData, usedByTrees }: CheckContext, { groups, holds }: Space): void {
  for (const { start: address, free, available } of groups.within()) {
    const report = (fault: string): void =>
      findings.report('free-space', { address }, `in the block group at ${address}, the allocator ${fault}`);
    if (free && free.size !== available) report(`counts ${available} free bytes, but has ${free.size}`);
    for (const { start, end } of free?.ranges() ?? []) {
      if (usedByData.overlaps(start, end) || usedByTrees.overlaps(start, end)) report(`offers used space at ${start}`);
      if (holds.within(start, end).length > 0) report(`offers space at ${start} that a reader may need`);
    }
  }
  for (const { reserved } of groups.pools) {
    if (reserved !== 0) findings.report('free-space', {}, `${reserved} bytes are reserved, though no call is running`);
  }
}

function checkCache({ forest }: Writer, findings: Findings): void {
  const { cache, volume } = forest.store;
  const reached = cache.dirtySubtrees([forest.root, forest.chunk, ...forest.listed()].map(({ item }) => item.top));
  for (const block of cache) {
    const { address, dirty, bytes } = block;
    const report = (fault: string): void =>
      findings.report('block', { address }, `the cached tree block at ${address} ${fault}`);
    if (dirty && !reached.has(block)) report('is dirty, but no path of dirty blocks leads to it');
    if (!dirty && !checksumMatches(bytes, volume.superblock.checksum)) report('has changed since it was written');
  }
}

function* checkRootItems({ forest }: Writer, findings: Findings): Task<void> {
  const saved = new Forest(forest.store, { ...forest.superblock, generation: Infinity, root: forest.root.item.top });
  for (const { id, item, store } of forest.listed()) {
    const stored = (yield* saved.find(id))?.item;
    const encode = (one: typeof item): Uint8Array => encodeRootItem(one, store.nodeSize);
    if (stored && bytesMatch(encode(stored), 0, encode(item))) continue;
    findings.report('root', { tree: id }, `the root item of tree ${id} has changes that no commit would save`);
  }
}

/** After a crash, the last commit and the fsync log must be as they were written. */
function* checkDurableSpace({ store, groups }: Space, findings: Findings): Task<void> {
  const { superblock } = store.volume;
  const keep = (address: number, length: number, user: string): void => {
    if (!groups.within(address, address + length).some(({ free }) => free?.overlaps(address, address + length))) return;
    findings.report('free-space', { address }, `the allocator offers the space at ${address}, which ${user} uses`);
  };
  yield* scan(yield* new Forest(store, superblock).tree(ObjectId.EXTENT_TREE), FIRST_KEY, LAST_KEY, (leaf, slot) => {
    const type = leaf.type(slot);
    if (!isExtentItem(type)) return;
    keep(leaf.objectId(slot), type === ItemType.EXTENT_ITEM ? leaf.offset(slot) : store.nodeSize, 'the last commit');
  });
  if (!superblock.logRoot) return;
  const { root, logs } = yield* openLogs(store, superblock.logRoot);
  for (const tree of [root, ...logs.values()]) {
    yield* forEachBlock(tree, (block) => {
      keep(block.address, store.nodeSize, 'the fsync log');
      for (let slot = 0; block.level === 0 && slot < block.count; slot++) {
        const address = dataAddressAt(block, slot);
        if (address !== 0) keep(address, readFileExtent(block.view, block.dataAt(slot)).diskBytes, 'the fsync log');
      }
      return DONE;
    });
  }
}
