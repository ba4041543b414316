import { getI64 } from '../../base/bytes.js';
import type { BtrfsError } from '../../base/errors.js';
import { InFlight } from '../../task/locks.js';
import { allFinished, ignore } from '../../base/promises.js';
import type { FileState } from '../../files/state.js';
import { ItemType, LAST_OFFSET, ObjectId } from '../../format/constants.js';
import { FileExtentField } from '../../format/file-extent.js';
import { Key } from '../../format/key.js';
import { dataAddressAt } from '../../space/data-address.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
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
  async within(state: FileState, work: () => Promise<void>): Promise<void> {
    this.state = state;
    for (const addresses of this.waiting.splice(0)) this.start(addresses);
    try {
      await work();
    } finally {
      this.state = undefined;
      await this.running.awaitIdle();
    }
  }

  private start(addresses: number[]): void {
    if (!this.state) return void this.waiting.push(addresses);
    this.running.enter();
    // The send meets any failure itself, and reports it.
    void readAhead(this.state, addresses)
      .catch(ignore)
      .finally(() => this.running.leave());
  }
}

async function readAhead({ forest, backrefs }: FileState, addresses: readonly number[]): Promise<void> {
  const checksumKeys = addresses.map((address) => Key.of(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM, address));
  readKeysAhead(await forest.tree(ObjectId.CSUM_TREE), checksumKeys);
  const extentKeys = addresses.map((address) => Key.of(address, ItemType.METADATA_ITEM, LAST_OFFSET));
  await readKeysAhead(await forest.tree(ObjectId.EXTENT_TREE), extentKeys).wait();
  const { extents } = await BackrefWalker.of(backrefs);
  const leaves = new Set<number>();
  for (const address of addresses) {
    const refs = (await extents.at(address, MAX_BACKREFS))?.refs ?? [];
    for (const ref of refs) if (ref.type === ItemType.SHARED_DATA_REF) leaves.add(ref.holder);
  }
  await allFinished([...leaves].map(async (leaf) => holdingLeaf(await BackrefWalker.of(backrefs), leaf)));
}
