import { copyOf, set64, viewOf } from '../base/bytes.js';
import { Breach, BtrfsError, corrupt, ignore } from '../base/errors.js';
import { MiB } from '../base/size.js';
import { UUID_SIZE } from '../base/uuid.js';
import { isShareableTree, ObjectId } from '../format/constants.js';
import { compareStoredKeys } from '../format/key.js';
import {
  type BlockPointer,
  checksumMatches,
  Header,
  HEADER_SIZE,
  HeaderFlag,
  MIXED_BACKREF_REVISION,
} from '../format/tree-block.js';
import { forEachLimited, fork } from '../task/concurrency.js';
import type { Future } from '../task/future.js';
import { pace, currentMeter } from '../task/scheduler.js';
import { DONE, orElse, ready, type Task } from '../task/task.js';
import { WrongGeneration } from '../volume/verifier.js';
import type { Volume } from '../volume/volume.js';
import { BlockCache } from './block-cache.js';
import { TreeBlock } from './block.js';
import { DirtyBlocks } from './dirty-blocks.js';
import { Fetcher } from './fetch/fetcher.js';
import { belongsToVolume, findBlockFault } from './validate-block.js';
import { WriteGuards } from './write-guards.js';

/** The deepest tree operation must find its blocks still cached. */
const MIN_CACHED_BLOCKS = 32;
const LARGEST_WRITE = MiB;
const WRITES_IN_FLIGHT = 4;

/** The tree blocks of a volume: reads and checks them, caches them, and writes the dirty ones. */
export class BlockStore {
  readonly nodeSize: number;
  readonly cache: BlockCache;
  readonly fetcher: Fetcher;
  /** Rises with every change to a tree and never goes back, not even on rollback. Caches compare it. */
  changes = 0;
  /** How many blocks were read from the devices. */
  reads = 0;
  /** The greatest number of levels seen in any tree. */
  height = 1;
  /** While it is set, dirty blocks stay in memory whatever the budget. */
  keepsDirty = false;
  /** The trees from this id on have opaque blocks. No volume has such trees: a `ScratchTree` is one. */
  firstOpaqueTree = Infinity;
  /** Every block carries it. It is learnt from the first block that is read. */
  chunkTreeUuid: Uint8Array | undefined = undefined;
  private readonly dirty = new DirtyBlocks();
  private readonly guards: WriteGuards;
  private readonly loading = new Map<number, Future<TreeBlock>>();
  private readonly spareBuffers: Uint8Array[] = [];

  constructor(
    readonly volume: Volume,
    cacheSize: number,
  ) {
    this.nodeSize = volume.superblock.nodeSize;
    this.cache = new BlockCache(MIN_CACHED_BLOCKS, this.nodeSize);
    this.guards = new WriteGuards(this.cache);
    this.fetcher = new Fetcher(this);
    this.resize(cacheSize);
  }

  get dirtyCount(): number {
    return this.dirty.size;
  }

  /** Whether dirty blocks take so much of the cache that they should be written now. */
  get overBudget(): boolean {
    return this.dirty.size > this.dirty.limit(this.cache.capacity) && !this.keepsDirty;
  }

  resize(cacheSize: number): void {
    this.cache.capacity = Math.max(MIN_CACHED_BLOCKS, Math.floor(cacheSize / this.nodeSize));
    this.cache.shrinkTo(this.cache.capacity);
  }

  /** The block that `pointer` names, if it is in the cache. */
  cachedBlock({ address, generation, level }: BlockPointer): TreeBlock | undefined {
    const block = this.cache.get(address);
    if (block?.generation !== generation || block.level !== level) return undefined;
    currentMeter()?.noteBlockFound(address);
    return block;
  }

  /** The block that `pointer` names in the tree `treeId`. */
  block(pointer: BlockPointer, treeId: number): Task<TreeBlock> {
    const block = this.cachedBlock(pointer);
    return block ? ready(block) : this.load(pointer, treeId);
  }

  /** Like `child`, if that is in the cache. */
  cachedChild(parent: TreeBlock, slot: number): TreeBlock | undefined {
    const block = this.cache.get(parent.childAddress(slot));
    const isChild = block?.generation === parent.childGeneration(slot) && block.level === parent.level - 1;
    if (!isChild) return undefined;
    currentMeter()?.noteBlockFound(block.address);
    return checkFirstKey(parent, slot, block);
  }

  /** The child of a node, checked against what the node says of it. */
  *child(parent: TreeBlock, slot: number): Task<TreeBlock> {
    const address = parent.childAddress(slot);
    const pointer = { address, generation: parent.childGeneration(slot), level: parent.level - 1 };
    return checkFirstKey(parent, slot, yield* this.block(pointer, parent.owner));
  }

  /** A dirty block at a newly allocated address: empty, or with the entries of `original`. */
  create(pointer: BlockPointer, owner: number, original?: TreeBlock): TreeBlock {
    if (this.cache.peek(pointer.address)?.dirty) throw new Breach(`two changed tree blocks lie at ${pointer.address}`);
    // Nothing reads a superseded block of the fsync log, so its successor takes over its memory.
    const inherits = original && owner === ObjectId.TREE_LOG && !original.writing;
    const bytes = inherits ? original.bytes : original ? new Uint8Array(original.bytes) : new Uint8Array(this.nodeSize);
    const view = viewOf(bytes);
    bytes.set(this.volume.superblock.metadataUuid, Header.FSID);
    set64(view, Header.ADDRESS, pointer.address);
    set64(view, Header.FLAGS, HeaderFlag.WRITTEN);
    bytes[Header.BACKREF_REVISION] = MIXED_BACKREF_REVISION;
    if (this.chunkTreeUuid) bytes.set(this.chunkTreeUuid, Header.CHUNK_TREE_UUID);
    set64(view, Header.GENERATION, pointer.generation);
    set64(view, Header.OWNER, owner);
    bytes[Header.LEVEL] = pointer.level;
    const block = new TreeBlock(bytes);
    block.dirty = true;
    block.isOpaque = owner >= this.firstOpaqueTree;
    block.changedAt = this.changes;
    this.dirty.add(block);
    if (original?.generation === pointer.generation) this.dirty.redirtiedCount++;
    this.loading.delete(block.address);
    this.fetcher.invalidate(block.address);
    this.cache.add(block);
    this.height = Math.max(this.height, block.level + 1);
    return block;
  }

  /** Drops a block that no live tree holds any longer. A view that still needs it reads it again. */
  forget(block: TreeBlock): void {
    if (block.dirty) this.dirty.delete(block);
    block.dirty = false;
    if (!block.writing) this.cache.delete(block.address);
  }

  /** Drops all that was made since the last commit. */
  dropUncommitted(): void {
    for (const block of this.dirty) block.dirty = false;
    this.dirty.clear();
    this.loading.clear();
    this.fetcher.invalidate();
    this.cache.dropNewerThan(this.volume.superblock.generation);
    this.changes++;
  }

  /** Writes every dirty block, for a commit whose trees have these tops. No tree may change meanwhile. */
  *writeAll(tops: readonly BlockPointer[]): Task<void> {
    this.guards.requireAllReached(this.dirty, tops);
    this.dirty.redirtiedCount = 0;
    yield* this.write(new Set(this.dirty));
  }

  /** Writes the dirty blocks among `tops` and below them, so that nothing there changes in place any more. */
  writeSubtrees(tops: Iterable<BlockPointer>): Task<void> {
    return this.write(this.cache.dirtySubtrees(tops));
  }

  /** Writes just enough blocks to be within the budget for a while. */
  spillDirtyBlocks(): Task<void> {
    return this.write(new Set(this.dirty.stalest(this.cache.capacity)));
  }

  /** Neighbours go in one request. */
  private *write(blocks: ReadonlySet<TreeBlock>): Task<void> {
    this.guards.requireSoundPointers(blocks);
    const runs: TreeBlock[][] = [];
    let end = -1;
    for (const block of [...blocks].sort((first, second) => first.address - second.address)) {
      const run = runs[runs.length - 1];
      if (block.address === end && run.length * this.nodeSize < LARGEST_WRITE) run.push(block);
      else runs.push([block]);
      end = block.address + this.nodeSize;
    }
    yield* forEachLimited(runs, WRITES_IN_FLIGHT, (run) => this.writeRun(run));
  }

  private *writeRun(run: readonly TreeBlock[]): Task<void> {
    for (const block of run) {
      // Asking again after a pause keeps a later run from overtaking an earlier one.
      for (let pause; (pause = pace()) !== DONE;) yield* pause;
      this.seal(block);
    }
    if (run.length === 1) yield* this.volume.write(run[0].bytes, run[0].address);
    else {
      const length = run.length * this.nodeSize;
      const spare = this.spareBuffers.pop();
      const buffer = spare && spare.length >= length ? spare : new Uint8Array(length);
      run.forEach((block, index) => buffer.set(block.bytes, index * this.nodeSize));
      yield* this.volume.write(buffer.subarray(0, length), run[0].address);
      this.spareBuffers.push(buffer);
    }
    for (const block of run) block.writing = false;
  }

  private seal(block: TreeBlock): void {
    const { superblock } = this.volume;
    const fault = findBlockFault(block, superblock);
    if (fault !== undefined) throw new Breach(`the tree block at ${block.address} was not written, as it ${fault}`);
    block.seal(superblock.checksum);
    block.dirty = false;
    block.writing = true;
    this.dirty.delete(block);
  }

  /** Callers that want the same block share one read. */
  private *load(pointer: BlockPointer, treeId: number): Task<TreeBlock> {
    const { address } = pointer;
    const loading = this.loading.get(address);
    const shared = yield* loading ? orElse(loading, ignore) : this.fetcher.hurry(address);
    if (shared instanceof TreeBlock && shared.generation === pointer.generation && shared.level === pointer.level) {
      currentMeter()?.noteBlockFound(address);
      return shared;
    }
    const reading = fork(this.read(pointer, treeId));
    this.loading.set(address, reading);
    try {
      const block = yield* reading;
      currentMeter()?.noteBlockRead(address, false);
      if (this.loading.get(address) === reading) this.admit(block);
      return block;
    } finally {
      if (this.loading.get(address) === reading) this.loading.delete(address);
    }
  }

  private *read(pointer: BlockPointer, treeId: number): Task<TreeBlock> {
    if (pointer.address % this.volume.superblock.sectorSize !== 0) {
      throw corrupt(`the tree block address ${pointer.address} is not aligned`);
    }
    const bytes = new Uint8Array(this.nodeSize);
    let block!: TreeBlock;
    const verify = (): BtrfsError | undefined => this.verify((block = new TreeBlock(bytes)), pointer, treeId);
    yield* this.volume.read(bytes, pointer.address, { unit: this.nodeSize, verify });
    return block;
  }

  /** The read of an address that a caller is waiting for, if there is one. */
  loadOf(address: number): Future<TreeBlock> | undefined {
    return this.loading.get(address);
  }

  /** Caches a block that has been read and verified. */
  admit(block: TreeBlock): void {
    this.reads++;
    this.chunkTreeUuid ??= copyOf(block.bytes, Header.CHUNK_TREE_UUID, Header.CHUNK_TREE_UUID + UUID_SIZE);
    this.height = Math.max(this.height, block.level + 1);
    const present = this.cache.peek(block.address);
    if (!present?.dirty && !present?.writing) this.cache.add(block);
  }

  /** Why `block`, just read, is not the one that `pointer` names in the tree `treeId`; or nothing. */
  verify(block: TreeBlock, pointer: BlockPointer, treeId: number): BtrfsError | undefined {
    const { superblock } = this.volume;
    const bad = (code: string, fault: string): BtrfsError =>
      new BtrfsError(code, `the tree block at ${pointer.address} ${fault}`);
    if (!checksumMatches(block.bytes, superblock.checksum)) return bad('EIO', 'has a bad checksum');
    if (block.address !== pointer.address) return bad('EIO', `holds the block that belongs at ${block.address}`);
    if (!belongsToVolume(block, this.volume)) return bad('EIO', 'belongs to another volume');
    if (block.generation !== pointer.generation) {
      return new WrongGeneration(bad('EIO', `has generation ${block.generation}, not ${pointer.generation}`).reason);
    }
    if (block.level !== pointer.level) return bad('EUCLEAN', `has level ${block.level}, not ${pointer.level}`);
    if (block.owner !== treeId && !(isShareableTree(block.owner) && isShareableTree(treeId))) {
      return bad('EUCLEAN', `belongs to tree ${block.owner}, not ${treeId}`);
    }
    const fault = findBlockFault(block, superblock);
    return fault === undefined ? undefined : bad('EUCLEAN', fault);
  }
}

function checkFirstKey(parent: TreeBlock, slot: number, child: TreeBlock): TreeBlock {
  if (child.count > 0 && compareStoredKeys(parent.view, parent.entryAt(slot), child.view, HEADER_SIZE) === 0)
    return child;
  throw corrupt(`the tree block at ${child.address} does not start with the key that its parent gives`);
}
