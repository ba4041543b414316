import { BtrfsError } from '../../base/errors.js';
import type { RangeSet } from '../../base/range-set.js';
import { formatSize } from '../../base/size.js';
import type { Usage } from '../../format/quota.js';
import type { Task } from '../../task/task.js';
import type { Tree } from '../../tree/tree.js';
import { BackrefSource, type TreeFinder } from '../backrefs/source.js';
import { BackrefWalker } from '../backrefs/walker.js';
import type { Space } from '../space.js';
import { OwnerChanges, type Pause } from './changes.js';
import type { Group, Groups } from './groups.js';
import { Tally } from './tally.js';

/** What a call does to a subvolume's usage, beside adding new bytes. */
export interface ChargeEffects {
  /** What the same call is sure to free. */
  readonly freed?: Usage;
  /** Whole extents of other subvolumes that it gains. They are exclusive to no group that lacked them. */
  readonly shared?: RangeSet;
}

/** What one call may add to a subvolume. */
export interface Charge extends ChargeEffects {
  readonly root: number;
  readonly bytes: number;
}

const KINDS = ['referenced', 'exclusive'] as const;

/** Keeps the quota groups right through the running transaction, and holds writers to their limits. */
export class Accounts {
  private changes = new OwnerChanges();

  /** It must begin while the live trees have the owners of the last commit, unless a rescan is to follow. */
  constructor(
    readonly groups: Groups,
    private readonly space: Space,
    private readonly live: TreeFinder,
    private readonly lastCommit: () => TreeFinder,
  ) {
    space.delayed.observers.push(this.observe);
  }

  stop(): void {
    const { observers } = this.space.delayed;
    observers.splice(observers.indexOf(this.observe), 1);
  }

  /** Gives a new subvolume its group, as a member of `parents`. A snapshot also takes the limits of its `source`. */
  *addSubvolume(root: number, parents: readonly Group[], source?: Tree): Task<void> {
    const { groups } = this;
    const group = yield* groups.ensure({ level: 0, number: root });
    for (const parent of parents) yield* groups.relate(group, parent, true);
    if (!source) return;
    const [original, ...above] = groups.of(source.id);
    if (original) yield* groups.setLimits(group, original.limits);
    const lineage = groups.of(root);
    for (const holder of lineage) holder.expected = { referenced: Infinity, exclusive: Infinity };
    // In the same groups as its source, it changes none of those. Otherwise the commit must visit all that it shares.
    const alike = lineage.length === above.length + 1 && above.every((holder) => lineage.includes(holder));
    if (!original || !alike || !groups.consistent) return;
    this.changes.addTwin(source, root);
    groups.add(group, { referenced: original.usage.referenced, exclusive: 0 });
    groups.add(original, { referenced: 0, exclusive: -original.usage.exclusive });
  }

  /** Whether a charge is sure to fit. If not, it may still do so once the groups have been measured. */
  fits({ root, bytes, shared }: Charge): boolean {
    for (const { expected, limits } of this.groups.of(root)) {
      if (expected.referenced + bytes + (shared?.size ?? 0) > limits.referenced) return false;
      if (expected.exclusive + bytes > limits.exclusive) return false;
    }
    return true;
  }

  /** Fails with EDQUOT unless the charge fits what the groups really use. The delayed refs must have run. */
  *requireRoom({ root, bytes, freed, shared }: Charge, pause: Pause): Task<void> {
    const tally = yield* this.tally(pause);
    for (const group of this.groups.all) {
      const change = tally.of(group);
      for (const kind of KINDS) group.expected[kind] = group.usage[kind] + change[kind];
    }
    const held = shared && (yield* this.tallyOf(shared, pause));
    for (const group of this.groups.of(root)) {
      const { name, expected, limits } = group;
      const added = { referenced: bytes + (held ? shared.size - held.of(group).referenced : 0), exclusive: bytes };
      const kind = KINDS.find((kind) => expected[kind] + added[kind] - (freed?.[kind] ?? 0) > limits[kind]);
      if (!kind) continue;
      const state = `group ${name} has ${formatSize(expected[kind])} ${kind}, with a limit of ${formatSize(limits[kind])}`;
      throw new BtrfsError(
        'EDQUOT',
        `disk quota exceeded: ${state}, and this needs up to ${formatSize(added[kind])} more`,
      );
    }
  }

  accept({ root, bytes, shared }: Charge): void {
    for (const { expected } of this.groups.of(root)) {
      expected.referenced += bytes + (shared?.size ?? 0);
      expected.exclusive += bytes;
    }
  }

  /** Brings the quota tree up to date for a commit. The delayed refs must have run, and no subvolume may change after. */
  *close(pause: Pause): Task<void> {
    const { groups } = this;
    const tally = yield* this.tally(pause);
    this.changes = new OwnerChanges();
    for (const group of groups.all) groups.add(group, tally.of(group));
    for (const group of groups.changed) {
      const emptied = group.id.level === 0 && group.usage.referenced === 0;
      if (emptied && !(yield* this.live.find(group.id.number))) yield* groups.remove(group);
    }
    yield* groups.save();
    groups.expectUsage();
  }

  /** A subvolume's tree has been dropped. Its group goes at the commit, which takes its last bytes away. */
  noteDropped(root: number): void {
    const [group] = this.groups.of(root);
    if (group) this.groups.changed.add(group);
  }

  private readonly observe: OwnerChanges['observe'] = (head, ref, cause) => this.changes.observe(head, ref, cause);

  /** What each group has already of some live extents. */
  private *tallyOf(extents: RangeSet, pause: Pause): Task<Tally> {
    const tally = new Tally(this.groups);
    const walker = yield* BackrefWalker.of(new BackrefSource(this.live, this.space));
    for (const { start, end } of extents.ranges()) {
      yield* walker.extents.forEach(start, end, (extent) => tally.addExtent(walker, extent), pause);
    }
    return tally;
  }

  private *tally(pause: Pause): Task<Tally> {
    const tally = new Tally(this.groups);
    const before = yield* BackrefWalker.of(new BackrefSource(this.lastCommit()));
    yield* this.changes.count(before, yield* BackrefWalker.of(new BackrefSource(this.live, this.space)), tally, pause);
    return tally;
  }
}
