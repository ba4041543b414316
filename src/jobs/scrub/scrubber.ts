import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import { InFlight } from '../../base/locks.js';
import { ignore } from '../../base/promises.js';
import { RangeSet } from '../../base/range-set.js';
import type { FileState } from '../../files/state.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Member } from '../../volume/member.js';
import { readStoredSuperblock, superblockOffsets } from '../../volume/superblock-io.js';
import type { Volume } from '../../volume/volume.js';
import { ExclusiveJobs } from '../exclusive-jobs.js';
import { rareJobs } from '../on-demand.js';
import type { SweepOptions } from './sweep.js';
import type { Findings } from './window.js';

const SCRUB = 'a scrub';

/** What a scrub found. Errors are counted in sectors, tree blocks and superblocks, once for each bad copy. @public */
export interface ScrubCounts {
  /** The bytes in use that were read, in every copy, but without parity. */
  bytes: number;
  /** Of those, the bytes that have no checksum. */
  unverifiedBytes: number;
  /** Bytes of the devices that were passed over, as the trees that describe them are damaged beyond repair. */
  skippedBytes: number;
  /**
   * Parity that disagreed with data that has no checksums. It is no error of a device: preallocated space and power
   * cuts leave it so. A scrub that repairs computes it anew.
   */
  mismatches: number;
  /** Errors that were mended. */
  corrected: number;
  /** Errors whose right bytes were found but not written: repair was off, the mount is read-only, or the write failed. */
  correctable: number;
  /** Errors whose right bytes were not found. */
  uncorrectable: number;
}

export interface ScrubSettings extends SweepOptions {
  readonly repair: boolean;
  /** Device ids; all that are present if it is left out. */
  readonly devices?: readonly number[];
  /** True for the positions of the last scrub of this mount. */
  readonly resume: boolean | Readonly<Record<number, number>>;
}

export function noCounts(): ScrubCounts {
  return {
    bytes: 0,
    unverifiedBytes: 0,
    skippedBytes: 0,
    mismatches: 0,
    corrected: 0,
    correctable: 0,
    uncorrectable: 0,
  };
}

/** The scrubs of one mount. It remembers how far the last one came. */
export class Scrubber {
  /** A scrub and a replacement exclude each other. */
  readonly jobs = new ExclusiveJobs();
  /** The writes of either, which take no lock. A read-only remount waits for them. */
  readonly writes = new InFlight();
  readonly positions = new Map<Member, number>();
  counts = new Map<Member, ScrubCounts>();
  /** The addresses that could not be mended. */
  damaged = new RangeSet();
  /** The staleness of each device when a pass over it began, as long as that pass has mended all. */
  private readonly mending = new Map<Member, number>();
  private readonly volume: Volume;

  constructor(private readonly transactions: Transactions<FileState>) {
    this.volume = transactions.store.volume;
  }

  get running(): boolean {
    return this.jobs.running === SCRUB;
  }

  run(settings: ScrubSettings): Promise<void> {
    return this.jobs.run(SCRUB, async () => {
      this.transactions.requireMounted();
      const present = [...this.volume.members.values()].filter(({ device }) => device);
      const members = settings.devices?.map((id) => this.requirePresent(id)) ?? present;
      const repair = settings.repair && this.writable;
      const resumed = settings.resume === true && this.positions.size > 0;
      if (settings.resume === false) throwIfAborted(settings.signal);
      if (!resumed) this.start(members, typeof settings.resume === 'object' ? settings.resume : {});
      throwIfAborted(settings.signal);
      await this.begin(members, repair);
      const positions = new Map(members.map((member) => [member, this.positions.get(member) ?? 0]));
      const onProgress: SweepOptions['onProgress'] = (progress) => {
        positions.forEach((position, member) => this.positions.set(member, position));
        settings.onProgress?.(progress);
      };
      const { Sweep } = await rareJobs();
      await new Sweep(this.transactions, positions, this.findings(repair), { ...settings, onProgress }).run();
      await this.finish(
        members.filter((member) => this.volume.members.get(member.item.id) === member),
        repair,
      );
      this.positions.clear();
    });
  }

  /** Runs a write of a sweep and gives its result, or nothing if the mount has become read-only. */
  async ifWritable<R>(write: () => Promise<R>): Promise<R | undefined> {
    if (!this.writable) return undefined;
    this.writes.enter();
    return write().finally(() => this.writes.leave());
  }

  /** A user transaction that is being rolled back has no live trees for a moment. */
  private get writable(): boolean {
    const { live, user, failure } = this.transactions;
    return failure === undefined && (live ?? user) !== undefined;
  }

  private requirePresent(id: number): Member {
    const member = this.volume.requireDevice(id);
    if (!member.device) throw new BtrfsError('ENODEV', `${member.name} is missing, so it cannot be scrubbed`);
    return member;
  }

  private start(members: readonly Member[], positions: Readonly<Record<number, number>>): void {
    this.counts = new Map(members.map((member) => [member, noCounts()]));
    this.damaged = new RangeSet();
    this.positions.clear();
    this.mending.clear();
    for (const member of members) this.positions.set(member, positions[member.item.id] ?? 0);
  }

  /** Commits, so that the sweep sees all that was written, and notes the stale devices that it can make current. */
  private async begin(members: readonly Member[], repair: boolean): Promise<void> {
    const { transactions, mending } = this;
    for (const member of mending.keys()) if (!repair || !members.includes(member)) mending.delete(member);
    if (!transactions.live || transactions.user) return;
    await transactions.write(async (writer) => {
      await writer.commit();
      if (!repair || [...this.positions.values()].some((position) => position > 0)) return;
      for (const member of members) if (member.staleness > 0) mending.set(member, member.staleness);
    });
  }

  private countsOf(member: Member): ScrubCounts {
    let counts = this.counts.get(member);
    if (!counts) this.counts.set(member, (counts = noCounts()));
    return counts;
  }

  private findings(repair: boolean): Findings {
    const { repairs } = this.volume;
    return {
      bad: async (mend) => {
        const written = repair ? await this.ifWritable(() => repairs.apply(mend)) : undefined;
        if (written === undefined) repairs.count(mend.member, mend.cause);
        this.countsOf(mend.member)[written ? 'corrected' : 'correctable']++;
        if (!written) this.mending.delete(mend.member);
      },
      mismatch: async ({ member, bytes, offset }) => {
        this.countsOf(member).mismatches++;
        if (!this.writable) this.mending.delete(member);
        if (repair) await this.ifWritable(() => member.write(bytes, offset)).catch(ignore);
      },
      lost: (member, address, length, cause, summed) => {
        repairs.count(member, cause);
        this.countsOf(member).uncorrectable++;
        this.damaged.add(address, address + length);
        if (!summed) this.mending.delete(member);
      },
      checked: (member, length, summed) => {
        this.countsOf(member).bytes += length;
        if (!summed) this.countsOf(member).unverifiedBytes += length;
      },
      skipped: (member, length) => {
        this.countsOf(member).skippedBytes += length;
        this.mending.clear();
      },
    };
  }

  /** Checks the superblocks. A commit mends them, makes the repairs durable, and shows stale devices to be current. */
  private async finish(members: readonly Member[], repair: boolean): Promise<void> {
    const before = await this.countBadSuperblocks(members);
    members.forEach((member, index) => {
      for (let i = 0; member.current && i < before[index]; i++) member.count('corruption');
    });
    const repaired = [...this.counts.values()].some(({ corrected, mismatches }) => corrected + mismatches > 0);
    const commits = repair && this.writable && (repaired || this.mending.size > 0 || before.some((count) => count > 0));
    if (commits) {
      await this.transactions.write(async (writer) => {
        await writer.upkeep(() => this.volume.flush());
        for (const [member, staleness] of this.mending) if (member.staleness === staleness) member.staleness = 0;
        await writer.commit(true);
      });
    }
    const after = commits ? await this.countBadSuperblocks(members) : before;
    members.forEach((member, index) => {
      this.countsOf(member).corrected += Math.max(before[index] - after[index], 0);
      this.countsOf(member).correctable += after[index];
    });
  }

  private countBadSuperblocks(members: readonly Member[]): Promise<number[]> {
    const count = async (member: Member): Promise<number> => {
      const { generation } = member.seed ? member : this.volume.superblock;
      const offsets = superblockOffsets(member.item.totalBytes);
      const copies = await Promise.all(offsets.map((offset) => readStoredSuperblock(member, offset)));
      return copies.filter((copy) => !copy || copy.generation < generation).length;
    };
    // The view keeps an unmount waiting.
    return this.transactions.withView(() => Promise.all(members.map(count)));
  }
}
