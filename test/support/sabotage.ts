// Faults put into the engine on purpose, to show that the tests notice them. Each lasts until the running test ends.
import { onTestFinished, vi } from 'vitest';
import { DATA_LEVEL, DelayedRefs } from '../../src/space/delayed-refs.js';
import { Space } from '../../src/space/space.js';
import { TreeBlock } from '../../src/tree/block.js';
import { BlockStore } from '../../src/tree/block-store.js';
import { WriteGuards } from '../../src/tree/write-guards.js';
import { Volume } from '../../src/volume/volume.js';

function replace(prototype, name, make) {
  const original = prototype[name];
  const spy = vi.spyOn(prototype, name).mockImplementation(make(original));
  onTestFinished(() => spy.mockRestore());
  return spy;
}

/** Superblocks are written with no flush before them. */
export function dropFlushBeforeSuperblock() {
  replace(
    Volume.prototype,
    'publish',
    (publish) =>
      function* (...args) {
        for (const member of this.members.values()) member.unflushed = false;
        return yield* publish.apply(this, args);
      },
  );
}

/** What a transaction frees can be allocated again before it commits, and is the first to be. */
export function reusePinnedSpace() {
  replace(
    Space.prototype,
    'runRound',
    (runRound) =>
      function* (...args) {
        yield* runRound.apply(this, args);
        this.groups.giveBack(this.pinned);
        this.pinned.remove(0, Infinity);
        for (const group of this.groups.within()) group.next = 0;
      },
  );
}

/** The next ref to file data whose count has the given sign is never queued, or is queued `times` over. */
export function miscountDataRef(sign, times = 0) {
  let done = false;
  replace(
    DelayedRefs.prototype,
    'queue',
    (queue) =>
      function (address, length, level, ref, cause) {
        if (done || level !== DATA_LEVEL || Math.sign(ref.count) !== sign)
          return queue.call(this, address, length, level, ref, cause);
        done = true;
        for (let i = 0; i < times; i++) queue.call(this, address, length, level, { ...ref }, cause);
        return this.headOf(address, length, level);
      },
  );
}

/** The fault of 0.1.0: a step of relocation or defrag writes the blocks that it made, and not the dirty ones below them. */
export function writeOnlyRewrittenBlocks() {
  return replace(
    BlockStore.prototype,
    'writeSubtrees',
    (writeSubtrees) =>
      function (tops) {
        if (!new Error().stack.includes('relocation/rewrite')) return writeSubtrees.call(this, tops);
        const made = tops.map(({ address }) => this.cache.peek(address));
        return this.write(new Set(made.filter((block) => block?.dirty)));
      },
  );
}

const TREE_GUARDS = {
  dirtyBlocks: [TreeBlock.prototype, 'requireDirty'],
  pointers: [WriteGuards.prototype, 'requireSoundPointers'],
  reach: [WriteGuards.prototype, 'requireAllReached'],
};

/** Turns off the guards of the trees, except those that are named. */
export function disableTreeGuards(...except) {
  for (const [name, [prototype, method]] of Object.entries(TREE_GUARDS)) {
    if (except.includes(name)) continue;
    // A spy would record each of very many calls.
    const original = prototype[method];
    prototype[method] = () => {};
    onTestFinished(() => void (prototype[method] = original));
  }
}
