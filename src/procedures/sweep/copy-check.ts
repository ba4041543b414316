// Checks one copy: a window of a stripe of any profile without parity.

import { copyOf } from '../../base/bytes.js';
import { BtrfsError, ignore } from '../../base/errors.js';
import { Content } from '../../space/expected-contents.js';
import { all } from '../../task/concurrency.js';
import { DONE, type Task } from '../../task/task.js';
import { Recovery } from '../../volume/recovery.js';
import { causeOf, type Mend } from '../../volume/repairs.js';
import { partOf, readStored, type Stored } from '../../volume/stored.js';
import { addressInStripe, pieceEnd } from '../../volume/stripe-map.js';
import { verifierFor, type Window } from './window.js';

/** Bytes in use that can be judged together: one tree block, or sectors that all have checksums or all lack them. */
interface Run {
  readonly address: number;
  /** Offsets in the stripe. */
  readonly from: number;
  readonly to: number;
  readonly unit: number;
  readonly summed: boolean;
}

export function checkCopy(window: Window): Task<void> {
  const { volume, expected } = window;
  const runs = listRuns(window);
  if (runs.length === 0) return DONE;
  // What has a checksum stays as it is under a view. The rest may be written in place at any time.
  if (runs.every(({ summed }) => summed)) return checkRuns(window, runs);
  return volume.locked(expected.start, expected.end, true, () => checkRuns(window, runs));
}

function listRuns({ volume, chunk, stripe, from: first, to: last, expected }: Window): Run[] {
  const { sectorSize, nodeSize } = volume.superblock;
  const runs: Run[] = [];
  for (let from = first; from < last;) {
    const address = addressInStripe(chunk, stripe, from);
    const limit = Math.min(pieceEnd(chunk, address), address + last - from);
    const content = expected.contentAt(address);
    // A tree block that crosses a stripe, as btrfs-convert once made them, is taken in sectors that cannot be judged.
    const isBlock = expected.startsBlock(address) && address + nodeSize <= limit;
    const unit = isBlock ? nodeSize : sectorSize;
    const to = from + (content === Content.TREE_BLOCK ? unit : expected.runEnd(address, limit) - address);
    if (content !== Content.FREE) runs.push({ address, from, to, unit, summed: isBlock || content === Content.DATA });
    from = to;
  }
  return runs;
}

function* checkRuns(window: Window, runs: readonly Run[]): Task<void> {
  const { volume, chunk, buffer, findings } = window;
  const { deviceId, offset } = chunk.stripes[window.stripe];
  const member = volume.member(deviceId);
  const { from: first } = runs[0];
  const stored = yield* readStored(
    { member, offset: offset + first },
    buffer.subarray(0, runs[runs.length - 1].to - first),
  );
  const recoveries: Task<void>[] = [];
  for (const run of runs) {
    const own = partOf(stored, run.from - first, run.to - first);
    findings.checked(member, own.bytes.length, run.summed);
    if (own.failure && member.device) recoveries.push(checkUnits(window, run, own));
    else if (!isSound(window, run, own)) recoveries.push(recoverRun(window, run, own));
  }
  yield* all(recoveries);
  if (!findings.copy) return;
  const copies: Task<void>[] = [];
  for (let index = 0; index < runs.length; index++) {
    const { from } = runs[index];
    while (runs[index + 1]?.from === runs[index].to) index++;
    copies.push(findings.copy(buffer.subarray(from - first, runs[index].to - first), offset + from));
  }
  yield* all(copies);
}

/** Bytes without a checksum are in doubt if their device may have lost a write, and a mirror has not. */
function isSound({ volume, expected }: Window, { address, summed }: Run, own: Stored): boolean {
  if (own.failure) return false;
  // A stale device may hold another tree block of the right address and generation, from a commit that was cut short.
  if (!own.trusted && (!summed || expected.startsBlock(address))) return false;
  if (summed) return !expected.faultOf(address, own.bytes);
  return !own.member.lostWrites || volume.locate(address).every(({ member }) => member.lostWrites || !member.current);
}

function* recoverRun(window: Window, run: Run, own: Stored): Task<void> {
  if (!(yield* recover(window, run, own))) yield* checkUnits(window, run, own);
}

/** Goes through a run unit by unit, so that a bad one does not take its neighbours with it. */
function* checkUnits(window: Window, whole: Run, stored: Stored): Task<void> {
  const { unit, summed } = whole;
  for (let at = 0; at < stored.bytes.length; at += unit) {
    const run = { ...whole, address: whole.address + at };
    let own = partOf(stored, at, at + unit);
    if (own.failure) own = yield* readStored(own, own.bytes);
    if (isSound(window, run, own) || (yield* recover(window, run, own))) continue;
    if (own.failure) own.bytes.fill(0);
    const cause = causeOf(own, window.expected.faultOf(run.address, own.bytes));
    window.findings.lost(own.member, run.address, unit, cause, summed);
  }
}

/** Puts the right bytes in `own`, and reports where they differ. If it cannot, it changes nothing. */
function* recover(window: Window, { address, unit, summed }: Run, own: Stored): Task<boolean> {
  const { volume, chunk, expected, findings } = window;
  const right = copyOf(own.bytes);
  const mends: Mend[] = [];
  // The other copies have their turn when their own devices are swept.
  const apply = (mend: Mend): Task<void> => {
    if (mend.member === own.member && mend.offset - own.offset === mend.address - address) mends.push(mend);
    return DONE;
  };
  const verifier = verifierFor(expected, address, unit, !summed);
  try {
    const recovery = new Recovery(volume, chunk, right, address, verifier, { apply, count: ignore });
    yield* recovery.run(0, right.length, { ...own, trusted: own.trusted && summed });
  } catch (error) {
    if (error instanceof BtrfsError) return false;
    throw error;
  }
  own.bytes.set(right);
  yield* all(mends.map((mend) => findings.bad(mend)));
  return true;
}
