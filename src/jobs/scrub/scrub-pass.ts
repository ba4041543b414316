import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import { RangeSet } from '../../base/range-set.js';
import type { FileState, Writer } from '../../files/state.js';
import { type DamagedFile, findDamagedFiles } from '../../procedures/sweep/damaged-files.js';
import { Sweep, type SweepOptions } from '../../procedures/sweep/sweep.js';
import type { Sweeps } from '../../procedures/sweep/sweeps.js';
import type { Findings } from '../../procedures/sweep/window.js';
import { all, untilEnded } from '../../task/concurrency.js';
import type { Task } from '../../task/task.js';
import type { WaitOptions } from '../../transaction/access.js';
import type { Transactions } from '../../transaction/transactions.js';
import { writeIfWritable } from '../../transaction/write-if-writable.js';
import type { Member } from '../../volume/member.js';
import type { Mend } from '../../volume/repairs.js';
import { findBadSuperblocks } from '../../volume/superblock-io.js';
import type { Volume } from '../../volume/volume.js';
import { noCounts, type ScrubCounts, type ScrubState } from './scrub-state.js';

export interface ScrubSettings extends SweepOptions {
  readonly repair: boolean;
  /** Device ids; all that are present if it is left out. */
  readonly devices?: readonly number[];
  /** True for the positions of the last scrub of this mount. */
  readonly resume: boolean | Readonly<Record<number, number>>;
}

/** One call of scrub. What it finds, and how far it comes, goes to the mount's `ScrubState`. */
export class ScrubPass {
  private readonly volume: Volume;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly sweeps: Sweeps,
    private readonly state: ScrubState,
  ) {
    this.volume = transactions.store.volume;
  }

  *run(settings: ScrubSettings): Task<DamagedFile[]> {
    this.transactions.requireMounted();
    const present = [...this.volume.members.values()].filter(({ device }) => device);
    const members = settings.devices?.map((id) => this.requirePresent(id)) ?? present;
    const repair = settings.repair && this.sweeps.writable;
    const resumed = settings.resume === true && this.state.positions.size > 0;
    if (settings.resume === false) throwIfAborted(settings.signal);
    if (!resumed) this.start(members, typeof settings.resume === 'object' ? settings.resume : {});
    throwIfAborted(settings.signal);
    yield* this.begin(members, repair, settings);
    const positions = new Map(members.map((member) => [member, this.state.positions.get(member) ?? 0]));
    const onProgress: SweepOptions['onProgress'] = (progress) => {
      positions.forEach((position, member) => this.state.positions.set(member, position));
      settings.onProgress?.(progress);
    };
    yield* new Sweep(this.transactions, positions, this.findings(repair), { ...settings, onProgress }).run();
    yield* this.finish(
      members.filter((member) => this.volume.members.get(member.item.id) === member),
      repair,
      settings,
    );
    this.state.positions.clear();
    return yield* findDamagedFiles(this.transactions, this.state.damaged);
  }

  private requirePresent(id: number): Member {
    const member = this.volume.requireDevice(id);
    if (!member.device) throw new BtrfsError('ENODEV', `${member.name} is missing, so it cannot be scrubbed`);
    return member;
  }

  private start(members: readonly Member[], positions: Readonly<Record<number, number>>): void {
    this.state.counts = new Map(members.map((member) => [member, noCounts()]));
    this.state.damaged = new RangeSet();
    this.state.positions.clear();
    this.state.resyncing.clear();
    for (const member of members) this.state.positions.set(member, positions[member.item.id] ?? 0);
  }

  /** Commits, so that the sweep sees all that was written, and notes the stale devices that it can make current. */
  private *begin(members: readonly Member[], repair: boolean, wait: WaitOptions): Task<void> {
    const { transactions } = this;
    const { resyncing } = this.state;
    for (const member of resyncing.keys()) if (!repair || !members.includes(member)) resyncing.delete(member);
    if (!transactions.isWritable || transactions.openTransaction) return;
    yield* writeIfWritable(transactions, (writer) => this.commitFirst(writer, members, repair), wait);
  }

  private *commitFirst(writer: Writer, members: readonly Member[], repair: boolean): Task<void> {
    const { state } = this;
    yield* writer.unlocked(state.noteBadSuperblocks(members));
    yield* writer.commit();
    if (!repair || [...state.positions.values()].some((position) => position > 0)) return;
    for (const member of members) if (member.staleness > 0) state.resyncing.set(member, member.staleness);
  }

  private countsOf(member: Member): ScrubCounts {
    let counts = this.state.counts.get(member);
    if (!counts) this.state.counts.set(member, (counts = noCounts()));
    return counts;
  }

  private findings(repair: boolean): Findings {
    const { repairs } = this.volume;
    return {
      bad: (mend) => this.onBad(mend, repair),
      mismatch: (mend) => this.onMismatch(mend, repair),
      lost: (member, address, length, cause, summed) => {
        repairs.count(member, cause);
        this.countsOf(member).uncorrectable++;
        this.state.damaged.add(address, address + length);
        if (!summed) this.state.resyncing.delete(member);
      },
      checked: (member, length, summed) => {
        this.countsOf(member).bytes += length;
        if (!summed) this.countsOf(member).unverifiedBytes += length;
      },
      skipped: (member, length) => {
        this.countsOf(member).skippedBytes += length;
        this.state.resyncing.clear();
      },
    };
  }

  private *onBad(mend: Mend, repair: boolean): Task<void> {
    const { repairs } = this.volume;
    const written = repair ? yield* this.sweeps.ifWritable(() => repairs.apply(mend)) : undefined;
    if (written === undefined) repairs.count(mend.member, mend.cause);
    this.countsOf(mend.member)[written ? 'corrected' : 'correctable']++;
    if (!written) this.state.resyncing.delete(mend.member);
  }

  private *onMismatch({ member, bytes, offset }: Mend, repair: boolean): Task<void> {
    this.countsOf(member).mismatches++;
    if (!this.sweeps.writable) this.state.resyncing.delete(member);
    if (repair) yield* untilEnded(this.sweeps.ifWritable(() => member.write(bytes, offset)));
  }

  /** Checks the superblocks. A commit mends them, makes the repairs durable, and shows stale devices to be current. */
  private *finish(members: readonly Member[], repair: boolean, wait: WaitOptions): Task<void> {
    const { badSuperblocks } = this.state;
    // A view keeps an unmount waiting.
    yield* this.transactions.withView(() => this.state.noteBadSuperblocks(members));
    const before = members.map((member) => badSuperblocks.get(member)?.size ?? 0);
    badSuperblocks.clear();
    members.forEach((member, index) => {
      for (let i = 0; member.current && i < before[index]; i++) member.count('corruption');
    });
    const repaired = [...this.state.counts.values()].some(({ corrected, mismatches }) => corrected + mismatches > 0);
    const commits =
      repair &&
      this.sweeps.writable &&
      (repaired || this.state.resyncing.size > 0 || before.some((count) => count > 0));
    if (commits) yield* this.transactions.write((writer) => this.commitRepairs(writer), wait);
    const after = before.some((count) => count > 0) || commits ? yield* this.countBadSuperblocks(members) : before;
    members.forEach((member, index) => {
      this.countsOf(member).corrected += Math.max(before[index] - after[index], 0);
      this.countsOf(member).correctable += after[index];
    });
  }

  private *commitRepairs(writer: Writer): Task<void> {
    yield* writer.upkeep(() => this.volume.flush());
    for (const [member, staleness] of this.state.resyncing) if (member.staleness === staleness) member.staleness = 0;
    yield* writer.commit(true);
  }

  private *countBadSuperblocks(members: readonly Member[]): Task<number[]> {
    const find = (member: Member): Task<number[]> => findBadSuperblocks(member, this.volume.superblock);
    return (yield* this.transactions.withView(() => all(members.map(find)))).map(({ length }) => length);
  }
}
