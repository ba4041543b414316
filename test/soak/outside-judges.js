import { mount } from 'btrfs-ts';
import { Scheduler } from '../../dist/task/scheduler.js';
import { findSuperblock } from '../../dist/volume/superblock-io.js';
import { whyMissing } from '../support/availability.js';
import { btrfsCheck } from '../support/btrfs-progs.js';
import { withLinuxMount } from '../support/linux.js';
import { copiesOf } from '../../dist/testing/simulation/layouts.js';
import { cutPower } from './power-cuts.js';
import { readLinuxState } from './state.js';

/**
 * Remarks on a sound volume: a cut has left quotas enabled and not yet counted (the spelling is btrfs's), or Linux
 * resumes a conversion to profiles that it would not advise.
 */
const allow = /^Rescan hasn't been initialzied|balance: metadata profile \w+ has lower redundancy/;

const superblockOf = (disk) => new Scheduler().run(findSuperblock(disk));

/**
 * The disks for `btrfs check`. It would count the size of one that has a superblock but has not joined yet, or has left.
 * With parity there are none, as version 6.2 reports false mismatches there.
 */
async function listedOf(disks) {
  const fs = await mount(disks, { readOnly: true, threadPool: 0 });
  const listed = await fs.devices.list();
  const chunks = (await fs.devices.usage()).flatMap((device) => device.chunks);
  await fs.unmount();
  if (chunks.some(({ profile }) => /raid[56]/.test(profile))) return [];
  const members = disks.filter((disk) => listed.some(({ device }) => device === disk));
  // It takes the volume's size from the first, which a cut may have left one commit behind.
  const found = await Promise.all(members.map(async (disk) => ({ disk, ...(await superblockOf(disk)) })));
  return found.sort((one, other) => other.superblock.generation - one.superblock.generation).map(({ disk }) => disk);
}

/** Linux does not scan a device that takes itself for the only one, as the first may when a cut ends the adding of a second. */
async function entranceOf(disks) {
  const found = await Promise.all(disks.map((disk) => superblockOf(disk)));
  return Math.max(
    0,
    found.findIndex(({ superblock }) => superblock.deviceCount === 1),
  );
}

/** Cuts the power as `cutPower` does, and gives every `nth` outcome to `judge`. Gives the number that it judged. */
async function judgeSample(seed, { nth = 12, ...choices } = {}, judge) {
  let [cuts, judged] = [0, 0];
  const inspect = async (disks, findFault) => {
    const listed = ++cuts % nth === 0 ? await listedOf(disks) : [];
    if (listed.length === 0) return;
    await judge(listed, findFault);
    judged++;
  };
  await cutPower(seed, { cutAgain: 0, ...choices, inspect });
  return judged;
}

/** Has `btrfs check` judge what a power cut left. Tells whether it could. */
export async function askProgsAbout(disks) {
  const listed = whyMissing(disks.length > 1 ? 'linux' : 'btrfs-progs') ? [] : await listedOf(disks);
  if (listed.length > 0) await btrfsCheck(listed, { allow });
  return listed.length > 0;
}

/** `btrfs check` must accept what a power cut leaves. */
export const askProgs = (seed, choices) => judgeSample(seed, choices, (disks) => btrfsCheck(disks, { allow }));

/** Linux must recover what `btrfs check` accepts, to a state that is allowed. */
export const askLinux = (seed, choices) =>
  judgeSample(seed, choices, async (disks, findFault) =>
    withLinuxMount(
      copiesOf(disks),
      '',
      async (top) => {
        const fault = findFault(await readLinuxState(top));
        if (fault) throw new Error(`as Linux recovers it, ${fault}`);
      },
      { allow, through: await entranceOf(disks) },
    ),
  );
