import { copyOf } from '../base/bytes.js';
import type { BtrfsError } from '../base/errors.js';
import { MiB } from '../base/size.js';
import { all, allEnded } from '../task/concurrency.js';
import type { Task } from '../task/task.js';
import type { Member } from './member.js';
import type { Placed } from './redundancy.js';
import type { Stored } from './stored.js';
import { WrongGeneration } from './verifier.js';

/** A mount reads its first tree blocks before it may write. This many bytes of their repairs wait for that. */
const MOST_DEFERRED_BYTES = MiB;

/** A bad place on a device, whose right bytes were found in another copy or rebuilt from parity. @public */
export interface Repair {
  /** The device's id. */
  readonly device: number;
  /** Where on the device. */
  readonly offset: number;
  /** The logical address. For parity, that of the first data column that it guards. */
  readonly address: number;
  /** In bytes. */
  readonly length: number;
  /** A failed read, wrong contents, a tree block of another generation, or a write that the device is known to lack. */
  readonly cause: 'read' | 'corruption' | 'generation' | 'stale';
  /** False if the mount is read-only, or the write failed. */
  readonly written: boolean;
}

/** The right bytes for a place, and what was wrong with it. */
export interface Mend extends Placed {
  readonly address: number;
  readonly cause: Repair['cause'];
}

/** Why a place is bad, given what a verifier found there. */
export function causeOf({ failure, trusted }: Stored, fault?: BtrfsError): Repair['cause'] {
  if (failure) return 'read';
  if (fault instanceof WrongGeneration) return 'generation';
  return trusted ? 'corruption' : 'stale';
}

/** Takes what a recovery finds. */
export interface RepairSink {
  /** A bad place, and its right bytes, which are only lent. */
  apply(mend: Mend): Task<unknown>;
  /** A bad place whose right bytes were not found. */
  count(member: Member, cause: Repair['cause']): void;
}

/** Writes right bytes back, and tells the embedder. */
export class Repairs implements RepairSink {
  /** It must not throw. */
  listener: ((repair: Repair) => void) | undefined = undefined;
  private writable = false;
  private deferred: Mend[] = [];
  private deferredBytes = 0;

  /** Call it before the first write of a writable mount. */
  *enable(): Task<void> {
    const { deferred } = this;
    this.writable = true;
    this.deferred = [];
    this.deferredBytes = 0;
    yield* all(deferred.map((mend) => this.writeBack(mend)));
  }

  disable(): void {
    this.writable = false;
  }

  /** Counts wrong contents against a device. A failed read has been counted already. */
  count(member: Member, cause: Repair['cause']): void {
    if (cause === 'corruption' || cause === 'generation') member.count(cause);
  }

  /** Counts the damage, and mends it unless the mount is read-only. Tells whether it did; it never fails. */
  *apply(mend: Mend): Task<boolean> {
    this.count(mend.member, mend.cause);
    if (this.writable) return yield* this.writeBack(mend);
    if (this.deferredBytes < MOST_DEFERRED_BYTES) {
      this.deferred.push({ ...mend, bytes: copyOf(mend.bytes) });
      this.deferredBytes += mend.bytes.length;
    }
    return this.report(mend, false);
  }

  private *writeBack(mend: Mend): Task<boolean> {
    const [{ failed }] = yield* allEnded([mend.member.write(mend.bytes, mend.offset)]);
    return this.report(mend, !failed);
  }

  private report({ member, offset, address, bytes, cause }: Mend, written: boolean): boolean {
    this.listener?.({ device: member.item.id, offset, address, length: bytes.length, cause, written });
    return written;
  }
}
