import { NO_BYTES } from '../../base/bytes.js';
import { ItemType } from '../../format/constants.js';
import { FIRST_KEY, LAST_KEY } from '../../format/key.js';
import {
  decodeLimits,
  decodeUsage,
  encodeLimits,
  encodeQuotaStatus,
  encodeUsage,
  formatGroupId,
  type GroupId,
  groupIdOf,
  groupKey,
  QUOTA_STATUS_KEY,
  relationKey,
  statusIsConsistent,
  statusIsRescanning,
  type Usage,
} from '../../format/quota.js';
import type { Task } from '../../task/task.js';
import { scan } from '../../tree/cursor.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';

/** One subvolume, or at a higher level a set of lower groups. */
export class Group {
  readonly name: string;
  /** As the last commit has it. A snapshot that was made since then may count as if that commit had it too. */
  usage: Usage = { referenced: 0, exclusive: 0 };
  /** At least what the usage will be once all that was accepted has been written. Limits are checked against it. */
  expected: Usage = { referenced: 0, exclusive: 0 };
  limits: Usage = { referenced: Infinity, exclusive: Infinity };
  readonly parents = new Set<Group>();
  readonly children = new Set<Group>();

  constructor(readonly id: GroupId) {
    this.name = formatGroupId(id);
  }

  /** The group itself and all that hold it, each once. */
  lineage(): Group[] {
    const all = new Set<Group>([this]);
    for (const group of all) for (const parent of group.parents) all.add(parent);
    return [...all];
  }
}

/** The groups of a quota tree. Changes to their shape and limits reach the tree at once, and usage at the commit. */
export class Groups {
  /** False while the usage is not to be trusted, which only a rescan ends. */
  consistent = false;
  /** Whether the tree was loaded with a rescan that Linux had not finished. */
  foundRescanning = false;
  /** The groups whose usage must be saved. */
  readonly changed = new Set<Group>();
  private readonly byName = new Map<string, Group>();
  private readonly lineages = new Map<number, readonly Group[]>();

  constructor(readonly tree: Tree) {}

  /** Reads the tree of the commit with this generation. */
  static *load(tree: Tree, generation: number): Task<Groups> {
    const groups = new Groups(tree);
    yield* scan(tree, FIRST_KEY, LAST_KEY, (leaf, slot) => {
      const { type, objectIdHigh, objectIdLow, offsetHigh, offsetLow } = leaf.key(slot);
      const id = groupIdOf(offsetHigh, offsetLow);
      if (type === ItemType.QGROUP_STATUS) {
        groups.consistent = statusIsConsistent(leaf.data(slot), generation);
        groups.foundRescanning = statusIsRescanning(leaf.data(slot));
      } else if (type === ItemType.QGROUP_LIMIT) groups.adopt(id).limits = decodeLimits(leaf.data(slot));
      else if (type === ItemType.QGROUP_INFO) groups.adopt(id).usage = decodeUsage(leaf.data(slot));
      else if (type === ItemType.QGROUP_RELATION) {
        const [child, parent] = [groups.find(groupIdOf(objectIdHigh, objectIdLow)), groups.find(id)];
        if (child && parent && child.id.level < parent.id.level) groups.link(child, parent, true);
      }
    });
    groups.expectUsage();
    return groups;
  }

  get all(): Group[] {
    return [...this.byName.values()];
  }

  find(id: GroupId): Group | undefined {
    return this.byName.get(formatGroupId(id));
  }

  /** The groups that a subvolume counts for, its own first. */
  of(root: number): readonly Group[] {
    let lineage = this.lineages.get(root);
    if (!lineage) this.lineages.set(root, (lineage = this.find({ level: 0, number: root })?.lineage() ?? []));
    return lineage;
  }

  /** Forgets every estimate, as nothing waits to be counted. */
  expectUsage(): void {
    for (const group of this.byName.values()) group.expected = { ...group.usage };
  }

  add(group: Group, { referenced, exclusive }: Usage): void {
    if (referenced === 0 && exclusive === 0) return;
    group.usage = { referenced: group.usage.referenced + referenced, exclusive: group.usage.exclusive + exclusive };
    this.changed.add(group);
  }

  /** The group with this id, which is made if there is none. */
  *ensure(id: GroupId): Task<Group> {
    const known = this.find(id);
    if (known) return known;
    const group = this.adopt(id);
    yield* this.saveUsage(group);
    yield* this.setLimits(group, group.limits);
    return group;
  }

  *setLimits(group: Group, limits: Usage): Task<void> {
    group.limits = limits;
    yield* new Editor(this.tree).put(groupKey(ItemType.QGROUP_LIMIT, group.id), encodeLimits(limits));
  }

  /** Begins or ends a membership. The caller sees to the usage. */
  *relate(child: Group, parent: Group, member: boolean): Task<void> {
    const editor = new Editor(this.tree);
    this.link(child, parent, member);
    for (const key of [relationKey(child.id, parent.id), relationKey(parent.id, child.id)]) {
      yield* member ? editor.put(key, NO_BYTES) : editor.deleteRange(key, key);
    }
  }

  /** Removes a group that has no members. The caller sees to the usage of those that held it. */
  *remove(group: Group): Task<void> {
    for (const parent of group.parents) yield* this.relate(group, parent, false);
    for (const type of [ItemType.QGROUP_INFO, ItemType.QGROUP_LIMIT]) {
      yield* new Editor(this.tree).deleteRange(groupKey(type, group.id), groupKey(type, group.id));
    }
    this.byName.delete(group.name);
    this.changed.delete(group);
    this.lineages.clear();
  }

  /** Writes the usage that has changed, and says that it holds for the running transaction. */
  *save(): Task<void> {
    for (const group of this.changed) yield* this.saveUsage(group);
    this.changed.clear();
    yield* new Editor(this.tree).put(QUOTA_STATUS_KEY, encodeQuotaStatus(this.tree.ledger.generation, this.consistent));
  }

  private saveUsage({ id, usage }: Group): Task<void> {
    const item = encodeUsage(this.tree.ledger.generation, usage);
    return new Editor(this.tree).put(groupKey(ItemType.QGROUP_INFO, id), item);
  }

  private adopt(id: GroupId): Group {
    const group = this.find(id) ?? new Group(id);
    this.byName.set(group.name, group);
    this.lineages.clear();
    return group;
  }

  private link(child: Group, parent: Group, member: boolean): void {
    child.parents[member ? 'add' : 'delete'](parent);
    parent.children[member ? 'add' : 'delete'](child);
    this.lineages.clear();
  }
}
