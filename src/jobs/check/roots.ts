import { bytesEqual, getI64, isZero } from '../../base/bytes.js';
import { DEFAULT_NAME } from '../../files/subvolume/links.js';
import { isShareableTree, isSubvolumeId, ItemType, ObjectId } from '../../format/constants.js';
import { findDirEntry } from '../../format/dir-item.js';
import { decodeRootItem, decodeRootRef, encodeRootRef, type RootRef, uuidKey } from '../../format/root-item.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Tree } from '../../tree/tree.js';
import type { CheckContext } from './context.js';
import { walkItems } from './walker.js';

/** A ROOT_REF or a ROOT_BACKREF. */
export interface SubvolumeLink {
  readonly parent: number;
  readonly child: number;
  readonly ref: RootRef;
}

/** What the root tree holds. */
export class Roots {
  /** The trees that may share blocks, in the order of their keys. */
  readonly fileTrees: Tree[] = [];
  /** The others, until they are taken to be checked. */
  readonly remaining = new Map<number, Tree>();
  private readonly subvolumes = new Map<number, Tree>();
  private readonly links = new Map<number, SubvolumeLink[]>();
  private readonly backLinks = new Map<number, SubvolumeLink>();
  private readonly orphans = new Set<number>();
  private defaultId: number = ObjectId.FS_TREE;

  private constructor(private readonly context: CheckContext) {}

  /** Reads the root tree, and checks how it ties the subvolumes together. */
  static *read(context: CheckContext, rootTree: Tree): Task<Roots> {
    const roots = new Roots(context);
    yield* walkItems(context, rootTree, (leaf, slot) => roots.visit(leaf, slot));
    if (!context.incomplete.has(ObjectId.ROOT_TREE)) roots.checkSubvolumeLinks();
    return roots;
  }

  /** A tree that the volume must have. */
  take(id: number): Tree | undefined {
    const tree = this.remaining.get(id);
    this.remaining.delete(id);
    if (tree) return tree;
    if (!this.context.incomplete.has(ObjectId.ROOT_TREE)) this.report(id, 'is missing');
    this.context.incomplete.add(id);
    return undefined;
  }

  linksFrom(parent: number): readonly SubvolumeLink[] {
    return this.links.get(parent) ?? [];
  }

  /** Checks that the UUID tree lists every subvolume, unless the superblock says that it is stale. */
  *checkUuidTree(tree: Tree): Task<void> {
    const { context } = this;
    const listed = new Set<string>();
    yield* walkItems(context, tree, (leaf, slot) => {
      for (let at = 0; at + 8 <= leaf.dataSize(slot); at += 8) {
        listed.add(leaf.key(slot).toString() + getI64(leaf.view, leaf.dataAt(slot) + at));
      }
    });
    if (context.incomplete.has(tree.id) || context.superblock.uuidTreeGeneration !== context.superblock.generation)
      return;
    for (const { id, item } of this.subvolumes.values()) {
      const lacks = (uuid: Uint8Array, type: number): boolean =>
        item.refs > 0 && !isZero(uuid) && !listed.has(uuidKey(uuid, type).toString() + id);
      if (lacks(item.uuid, ItemType.UUID_SUBVOL) || lacks(item.receivedUuid, ItemType.UUID_RECEIVED_SUBVOL)) {
        this.report(id, 'is not listed in the UUID tree');
      }
    }
  }

  private visit(leaf: TreeBlock, slot: number): void {
    const id = leaf.objectId(slot);
    const type = leaf.type(slot);
    const offset = leaf.offset(slot);
    if (type === ItemType.ROOT_ITEM) this.addTree(new Tree(id, decodeRootItem(leaf.data(slot)), this.context.store));
    else if (type === ItemType.ORPHAN_ITEM) this.orphans.add(offset);
    else if (type === ItemType.ROOT_REF) {
      const link = { parent: id, child: offset, ref: decodeRootRef(leaf.data(slot)) };
      if (!this.links.get(id)?.push(link)) this.links.set(id, [link]);
    } else if (type === ItemType.ROOT_BACKREF) {
      if (this.backLinks.has(id)) this.report(id, 'has two parents');
      this.backLinks.set(id, { parent: offset, child: id, ref: decodeRootRef(leaf.data(slot)) });
    } else if (type === ItemType.DIR_ITEM && id === ObjectId.ROOT_TREE_DIR) {
      const start = leaf.dataAt(slot);
      const at = findDirEntry(leaf.bytes, leaf.view, start, start + leaf.dataSize(slot), DEFAULT_NAME);
      if (at >= 0) this.defaultId = getI64(leaf.view, at);
    }
  }

  private addTree(tree: Tree): void {
    const { id, item } = tree;
    const { context } = this;
    if (Math.max(item.top.generation, item.lastSnapshot) > context.superblock.generation) {
      this.report(id, 'is newer than the superblock');
    }
    if (item.refs === 0 && item.dropLevel > item.top.level) this.report(id, 'is being dropped above its top');
    if (isShareableTree(id)) this.fileTrees.push(tree);
    if (id === ObjectId.TREE_RELOC) context.relocating = true;
    else {
      const trees = isShareableTree(id) ? this.subvolumes : this.remaining;
      if (trees.has(id)) this.report(id, 'has two root items');
      trees.set(id, tree);
    }
  }

  private isLive(id: number): boolean {
    return (this.subvolumes.get(id)?.item.refs ?? 0) > 0;
  }

  private checkSubvolumeLinks(): void {
    for (const id of new Set([ObjectId.FS_TREE, ObjectId.DATA_RELOC_TREE, this.defaultId])) {
      if (!this.isLive(id)) this.report(id, id === this.defaultId ? 'is the default, but is missing' : 'is missing');
    }
    const unmatched = new Set(this.backLinks.keys());
    for (const { parent, child, ref } of [...this.links.values()].flat()) {
      const back = this.backLinks.get(child);
      if (back?.parent === parent && bytesEqual(encodeRootRef(back.ref), encodeRootRef(ref))) unmatched.delete(child);
      else this.report(child, `has no backref to match the root ref from tree ${parent}`);
      if (!this.isLive(parent) || !this.isLive(child)) this.report(child, `and its parent ${parent} do not both exist`);
    }
    for (const id of unmatched) this.report(id, 'has a backref that no root ref matches');

    const reachable = new Set<number>([ObjectId.FS_TREE]);
    for (const id of reachable) for (const { child } of this.linksFrom(id)) reachable.add(child);
    for (const { id, item } of this.subvolumes.values()) {
      if (item.directoryId !== ObjectId.FIRST_FREE) this.report(id, `names ${item.directoryId} as its top directory`);
      if (!isSubvolumeId(id)) continue;
      if (item.refs > 0 && !reachable.has(id)) this.report(id, 'has no path from the top subvolume');
      if (item.refs === 0 && !this.orphans.has(id)) this.report(id, 'is deleted, but has no orphan item');
    }
  }

  private report(tree: number, fault: string): void {
    this.context.findings.report('root', { tree }, `${isSubvolumeId(tree) ? 'subvolume' : 'tree'} ${tree} ${fault}`);
  }
}
