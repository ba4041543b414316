import { btrfsCheck } from '../support/btrfs-progs.js';
import { withLinuxMount } from '../support/linux.js';
import { copiesOf } from './layouts.js';
import { cutPower } from './power-cuts.js';
import { readLinuxState } from './state.js';

/** Cuts the power as `cutPower` does, and gives every `nth` outcome to `judge`. Gives the number that it judged. */
async function judgeSample(seed, { nth = 12, ...choices } = {}, judge) {
  let cuts = 0;
  const inspect = (...outcome) => (++cuts % nth === 0 ? judge(...outcome) : undefined);
  await cutPower(seed, { cutAgain: 0, ...choices, inspect });
  return Math.floor(cuts / nth);
}

/** `btrfs check` must accept what a power cut leaves. */
export const askProgs = (seed, choices) => judgeSample(seed, choices, (disks) => btrfsCheck(disks));

/** Linux must recover what `btrfs check` accepts, to a state that is allowed. */
export const askLinux = (seed, choices) =>
  judgeSample(seed, choices, (disks, findFault) =>
    withLinuxMount(copiesOf(disks), '', async (top) => {
      const fault = findFault(await readLinuxState(top));
      if (fault) throw new Error(`as Linux recovers it, ${fault}`);
    }),
  );
