import { mount } from 'btrfs-ts';
import { btrfsCheck } from '../support/btrfs-progs.js';
import { withLinuxMount } from '../support/linux.js';
import { copiesOf } from './layouts.js';
import { cutPower } from './power-cuts.js';
import { readLinuxState } from './state.js';

/** A cut can leave a superblock on a device that has not joined yet, or has left. `btrfs check` would count its size. */
async function listedOf(disks) {
  const fs = await mount(disks, { readOnly: true, threadPool: 0 });
  const listed = await fs.devices.list();
  await fs.unmount();
  return disks.filter((disk) => listed.some(({ device }) => device === disk));
}

/** Cuts the power as `cutPower` does, and gives every `nth` outcome to `judge`. Gives the number that it judged. */
async function judgeSample(seed, { nth = 12, ...choices } = {}, judge) {
  let cuts = 0;
  const inspect = async (disks, findFault) =>
    ++cuts % nth === 0 ? judge(await listedOf(disks), findFault) : undefined;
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
