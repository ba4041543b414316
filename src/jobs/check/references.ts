import { getI64 } from '../../base/bytes.js';
import { ItemType } from '../../format/constants.js';
import type { Backref } from '../../format/extent-item.js';
import { ExtentKind, FileExtentField } from '../../format/file-extent.js';
import type { BlockPointer } from '../../format/tree-block.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Findings } from './findings.js';
import { FactHash, type Mismatch, Reconciler } from './reconciler.js';

/** What both a reference and an extent item say of an extent. */
export interface ExtentShape {
  address: number;
  /** A tree block's level, or the length of data. */
  size: number;
  /** A tree block's generation; 0 for data. */
  generation: number;
}

type Holder = Omit<Backref, 'count'>;
type Reference = ExtentShape & Holder;

/** Who holds a reference, in words. */
export function describeHolder({ type, holder, inode, offset }: Holder): string {
  if (type === ItemType.TREE_BLOCK_REF) return `tree ${holder}`;
  if (type === ItemType.EXTENT_DATA_REF) return `inode ${inode} of tree ${holder} at offset ${offset}`;
  return `the tree block at ${holder}`;
}

function describeShape({ type, size, generation }: Reference): string {
  const isData = type === ItemType.EXTENT_DATA_REF || type === ItemType.SHARED_DATA_REF;
  return isData ? `${size} bytes of data` : `a tree block of level ${size} and generation ${generation}`;
}

/** Compares the references that the trees hold with the backrefs that the extent tree records. */
export class Recount {
  private readonly reconciler = new Reconciler<Reference>();
  private readonly hash = new FactHash();
  private readonly current: Reference = { address: 0, size: 0, generation: 0, type: 0, holder: 0, inode: 0, offset: 0 };

  /** A pointer to a tree block, held by a tree or, if `shared`, by the block at the address `holder`. */
  heldBlock({ address, level, generation }: BlockPointer, shared: boolean, holder: number): void {
    this.setExtent(address, level, generation);
    this.count(shared ? ItemType.SHARED_BLOCK_REF : ItemType.TREE_BLOCK_REF, holder, 0, 0, 1);
  }

  /** The references of a leaf's file extents. */
  heldData(leaf: TreeBlock, shared: boolean): void {
    const { view, bytes, owner } = leaf;
    for (let slot = 0; slot < leaf.count; slot++) {
      if (leaf.type(slot) !== ItemType.EXTENT_DATA) continue;
      const at = leaf.dataAt(slot);
      if (bytes[at + FileExtentField.KIND] === ExtentKind.INLINE) continue;
      const address = getI64(view, at + FileExtentField.ADDRESS);
      if (address === 0) continue;
      this.setExtent(address, getI64(view, at + FileExtentField.DISK_BYTES), 0);
      const offset = leaf.offset(slot) - getI64(view, at + FileExtentField.OFFSET);
      if (shared) this.count(ItemType.SHARED_DATA_REF, leaf.address, 0, 0, 1);
      else this.count(ItemType.EXTENT_DATA_REF, owner, leaf.objectId(slot), offset, 1);
    }
  }

  recorded(extent: ExtentShape, ref: Backref): void {
    this.setExtent(extent.address, extent.size, extent.generation);
    this.count(ref.type, ref.holder, ref.inode, ref.offset, -ref.count);
  }

  /** Tells whether the two sides differ. If so, both must be given again before `report`. */
  differs(): boolean {
    return this.reconciler.findSuspects();
  }

  /** Unless `allHeldSeen`, a backref without a reference proves nothing. */
  report(findings: Findings, allHeldSeen: boolean): void {
    const byAddress = new Map<number, Mismatch<Reference>[]>();
    for (const leftover of this.reconciler.mismatches()) {
      const { address } = leftover.fact;
      if (!byAddress.get(address)?.push(leftover)) byAddress.set(address, [leftover]);
    }
    for (const [address, mismatches] of byAddress) {
      const report = (fault: string): void =>
        findings.report('reference', { address }, `the extent at ${address} ${fault}`);
      const [held, recorded] = [1, -1].map((sign) => mismatches.find(({ count }) => count * sign > 0)?.fact);
      if (held && recorded && describeShape(held) !== describeShape(recorded)) {
        report(`is used as ${describeShape(held)}, but its item says ${describeShape(recorded)}`);
        continue;
      }
      for (const { fact, count } of mismatches) {
        if (count > 0) report(`lacks the backref for ${count} reference(s) from ${describeHolder(fact)}`);
        else if (allHeldSeen) report(`counts ${-count} reference(s) too many from ${describeHolder(fact)}`);
      }
    }
  }

  private setExtent(address: number, size: number, generation: number): void {
    const { current } = this;
    current.address = address;
    current.size = size;
    current.generation = generation;
  }

  private count(type: number, holder: number, inode: number, offset: number, count: number): void {
    const { current, hash, reconciler } = this;
    const group = hash.start(current.address).high;
    hash.add(current.size).add(current.generation).add(holder).add(inode).add(offset).add(type);
    if (reconciler.count(hash, group, count)) reconciler.keep(hash, { ...current, type, holder, inode, offset }, count);
  }
}
