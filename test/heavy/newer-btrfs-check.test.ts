// The damage that `check()` is tested with is damage to btrfs-progs 6.14 too. `.ci/newer-btrfs-progs.sh` provides that.
import { fileURLToPath } from 'node:url';
import { beforeAll, expect, it } from 'vitest';
import { CRASHED_VOLUMES } from '../support/crashed-volumes.js';
import { withImageFiles } from '../support/images.js';
import { attempt, describeWith } from '../support/judges.js';
import { makeSoundVolume, READABLE_DAMAGE, sound } from '../support/planted-damage.js';

const BTRFS = fileURLToPath(new URL('../../node_modules/.cache/btrfs-progs/btrfs', import.meta.url));

/** `--force` spares it a look at the mounts, which other tests change. */
function judge(disk, mode = 'original') {
  return withImageFiles(disk, async ([path]) => {
    const { status, stdout, stderr } = await attempt(BTRFS, ['check', '--readonly', '--force', `--mode=${mode}`, path]);
    return { refused: status !== 0 || /corrupt leaf/.test(stderr), output: stderr + stdout };
  });
}

describeWith(BTRFS)('btrfs check 6.14', () => {
  beforeAll(makeSoundVolume);

  it('accepts the sound volume', async () => {
    for (const mode of ['original', 'lowmem']) expect(await judge(sound, mode)).toMatchObject({ refused: false });
  });

  it.each(READABLE_DAMAGE.filter(([, , , other]) => !other || other === 'lowmem'))(
    'refuses damage of kind %s: %s',
    async (_kind, _message, damage, mode) => {
      const disk = sound.clone();
      await damage(disk);
      const { refused, output } = await judge(disk, typeof mode === 'string' ? mode : undefined);
      expect(refused, output).toBe(true);
    },
  );

  it.each(CRASHED_VOLUMES.filter(([, , , other]) => !other))('agrees on %s', async (_, make, message) => {
    const { refused, output } = await judge(await make());
    expect(refused, output).toBe(message instanceof RegExp);
  });
});
