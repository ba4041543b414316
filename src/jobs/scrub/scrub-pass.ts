import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import { ignore } from '../../base/promises.js';
import { RangeSet } from '../../base/range-set.js';
import type { FileState } from '../../files/state.js';
import type { Transactions, Wait } from '../../transaction/transactions.js';
import { writeIfWritable } from '../../transaction/write-if-writable.js';
import type { Member } from '../../volume/member.js';
import { findBadSuperblocks } from '../../volume/superblock-io.js';
import type { Volume } from '../../volume/volume.js';
import { noCounts, type Scrubber, type ScrubCounts, type ScrubSettings } from './scrubber.js';
import { Sweep, type SweepOptions } from '../../procedures/sweep/sweep.js';
import type { Findings } from '../../procedures/sweep/window.js';

/** One call of scrub. What it finds, and how far it comes, goes to the mount's `Scrubber`. */
export class ScrubPass {
  private readonly volume: Volume;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly scrubber: Scrubber,
  ) {
    this.volume = transactions.store.volume;
  }

  async run(settings: ScrubSettings): Promise<void> {
    this.transactions.requireMounted();
    const present = [...this.volume.members.values()].filter(({ device }) => device);
    const members = settings.devices?.map((id) => this.requirePresent(id)) ?? present;
    const repair = settings.repair && this.scrubber.writable;
    const resumed = settings.resume === true && this.scrubber.positions.size > 0;
    if (settings.resume === false) throwIfAborted(settings.signal);
    if (!resumed) this.start(members, typeof settings.resume === 'object' ? settings.resume : {});
    throwIfAborted(settings.signal);
    await this.begin(members, repair, settings);
    const positions = new Map(members.map((member) => [member, this.scrubber.positions.get(member) ?? 0]));
    const onProgress: SweepOptions['onProgress'] = (progress) => {
      positions.forEach((position, member) => this.scrubber.positions.set(member, position));
      settings.onProgress?.(progress);
    };
    await new Sweep(this.transactions, positions, this.findings(repair), { ...settings, onProgress }).run();
    await this.finish(
      members.filter((member) => this.volume.members.get(member.item.id) === member),
      repair,
      settings,
    );
    this.scrubber.positions.clear();
  }

  private requirePresent(id: number): Member {
    const member = this.volume.requireDevice(id);
    if (!member.device) throw new BtrfsError('ENODEV', `${member.name} is missing, so it cannot be scrubbed`);
    return member;
  }

  private start(members: readonly Member[], positions: Readonly<Record<number, number>>): void {
    this.scrubber.counts = new Map(members.map((member) => [member, noCounts()]));
    this.scrubber.damaged = new RangeSet();
    this.scrubber.positions.clear();
    this.scrubber.mending.clear();
    for (const member of members) this.scrubber.positions.set(member, positions[member.item.id] ?? 0);
  }

  /** Commits, so that the sweep sees all that was written, and notes the stale devices that it can make current. */
  private async begin(members: readonly Member[], repair: boolean, wait: Wait): Promise<void> {
    const { transactions } = this;
    const { mending } = this.scrubber;
    for (const member of mending.keys()) if (!repair || !members.includes(member)) mending.delete(member);
    if (!transactions.live || transactions.user) return;
    await writeIfWritable(
      transactions,
      async (writer) => {
        await writer.unlocked(this.scrubber.noteBadSuperblocks(members));
        await writer.commit();
        if (!repair || [...this.scrubber.positions.values()].some((position) => position > 0)) return;
        for (const member of members) if (member.staleness > 0) mending.set(member, member.staleness);
      },
      wait,
    );
  }

  private countsOf(member: Member): ScrubCounts {
    let counts = this.scrubber.counts.get(member);
    if (!counts) this.scrubber.counts.set(member, (counts = noCounts()));
    return counts;
  }

  private findings(repair: boolean): Findings {
    const { repairs } = this.volume;
    return {
      bad: async (mend) => {
        const written = repair ? await this.scrubber.ifWritable(() => repairs.apply(mend)) : undefined;
        if (written === undefined) repairs.count(mend.member, mend.cause);
        this.countsOf(mend.member)[written ? 'corrected' : 'correctable']++;
        if (!written) this.scrubber.mending.delete(mend.member);
      },
      mismatch: async ({ member, bytes, offset }) => {
        this.countsOf(member).mismatches++;
        if (!this.scrubber.writable) this.scrubber.mending.delete(member);
        if (repair) await this.scrubber.ifWritable(() => member.write(bytes, offset)).catch(ignore);
      },
      lost: (member, address, length, cause, summed) => {
        repairs.count(member, cause);
        this.countsOf(member).uncorrectable++;
        this.scrubber.damaged.add(address, address + length);
        if (!summed) this.scrubber.mending.delete(member);
      },
      checked: (member, length, summed) => {
        this.countsOf(member).bytes += length;
        if (!summed) this.countsOf(member).unverifiedBytes += length;
      },
      skipped: (member, length) => {
        this.countsOf(member).skippedBytes += length;
        this.scrubber.mending.clear();
      },
    };
  }

  /** Checks the superblocks. A commit mends them, makes the repairs durable, and shows stale devices to be current. */
  private async finish(members: readonly Member[], repair: boolean, wait: Wait): Promise<void> {
    const { badSuperblocks } = this.scrubber;
    // A view keeps an unmount waiting.
    await this.transactions.withView(() => this.scrubber.noteBadSuperblocks(members));
    const before = members.map((member) => badSuperblocks.get(member)?.size ?? 0);
    badSuperblocks.clear();
    members.forEach((member, index) => {
      for (let i = 0; member.current && i < before[index]; i++) member.count('corruption');
    });
    const repaired = [...this.scrubber.counts.values()].some(({ corrected, mismatches }) => corrected + mismatches > 0);
    const commits =
      repair &&
      this.scrubber.writable &&
      (repaired || this.scrubber.mending.size > 0 || before.some((count) => count > 0));
    if (commits) {
      await this.transactions.write(async (writer) => {
        await writer.upkeep(() => this.volume.flush());
        for (const [member, staleness] of this.scrubber.mending)
          if (member.staleness === staleness) member.staleness = 0;
        await writer.commit(true);
      }, wait);
    }
    const after = before.some((count) => count > 0) || commits ? await this.countBadSuperblocks(members) : before;
    members.forEach((member, index) => {
      this.countsOf(member).corrected += Math.max(before[index] - after[index], 0);
      this.countsOf(member).correctable += after[index];
    });
  }

  private countBadSuperblocks(members: readonly Member[]): Promise<number[]> {
    const count = async (member: Member): Promise<number> =>
      (await findBadSuperblocks(member, this.volume.superblock)).length;
    return this.transactions.withView(() => Promise.all(members.map(count)));
  }
}
