import { getI64 } from '../../base/bytes.js';
import type { BtrfsError } from '../../base/errors.js';
import type { FileState } from '../../files/state.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { FileExtentField } from '../../format/file-extent.js';
import { Key } from '../../format/key.js';
import type { BackrefSource } from '../../space/backrefs/source.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { dataAddressAt } from '../../space/data-address.js';
import { all } from '../../task/concurrency.js';
import { InFlight } from '../../task/locks.js';
import type { Task } from '../../task/task.js';
import { TreeBlock } from '../../tree/block.js';
import { readKeysAhead } from '../../tree/readahead/range-readahead.js';
import { holdingLeaf } from './clone-finder.js';

/** The backrefs of one extent that are followed ahead. */
const MAX_BACKREFS = 16;

/** For the leaves that a send will come to, reads ahead what their extents need: checksums, and the way to clones. */
export class ExtentReadahead {
  private state?: FileState;
  private readonly waiting: number[][] = [];
  private readonly running = new InFlight();

  /** Extents up to the generation `since` are most likely in the parent. */
  constructor(private readonly since: number) {}

  readonly onLeaf = (leaf: TreeBlock | BtrfsError): void => {
    if (!(leaf instanceof TreeBlock) || leaf.level > 0) return;
    const addresses: number[] = [];
    for (let slot = 0; slot < leaf.count; slot++) {
      const address = dataAddressAt(leaf, slot);
      if (address > 0 && getI64(leaf.view, leaf.dataAt(slot) + FileExtentField.GENERATION) > this.since)
        addresses.push(address);
    }
    if (addresses.length > 0) this.start(addresses.sort((first, second) => first - second));
  };

  /** Runs `work` within one view. Leaves that arrive between two views wait for the next. */
  *within(state: FileState, work: () => Task<void>): Task<void> {
    this.state = state;
    for (const addresses of this.waiting.splice(0)) this.start(addresses);
    try {
      yield* work();
    } finally {
      this.state = undefined;
      yield* this.running.awaitIdle();
    }
  }

  private start(addresses: number[]): void {
    if (!this.state) return void this.waiting.push(addresses);
    this.running.enter();
    // The send meets any failure itself, and reports it.
    const { scheduler } = this.state.forest.store.volume;
    scheduler.spawn(readAhead(this.state, addresses)).onEnd(() => this.running.leave());
  }
}

function* readAhead({ forest, backrefs }: FileState, addresses: readonly number[]): Task<void> {
  const checksumKeys = addresses.map((address) => Key.of(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM, address));
  readKeysAhead(yield* forest.tree(ObjectId.CSUM_TREE), checksumKeys);
  const extentKeys = addresses.map((address) => Key.of(address, ItemType.METADATA_ITEM, LAST_OFFSET));
  yield* readKeysAhead(yield* forest.tree(ObjectId.EXTENT_TREE), extentKeys).wait();
  const { extents } = yield* BackrefWalker.of(backrefs);
  const leaves = new Set<number>();
  for (const address of addresses) {
    const refs = (yield* extents.at(address, MAX_BACKREFS))?.refs ?? [];
    for (const ref of refs) if (ref.type === ItemType.SHARED_DATA_REF) leaves.add(ref.holder);
  }
  yield* all([...leaves].map((leaf) => readLeaf(backrefs, leaf)));
}

/** A walker does one thing at a time, so each leaf gets its own. */
function* readLeaf(backrefs: BackrefSource, address: number): Task<void> {
  yield* holdingLeaf(yield* BackrefWalker.of(backrefs), address);
}
