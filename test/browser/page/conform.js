import { BlobDevice, OpfsDevice } from 'btrfs-ts/browser';
import { deviceConformance } from 'btrfs-ts/testing';

const PATH = 'conformance/disk.img';

const FACTORIES = {
  blob: { create: (contents) => new BlobDevice(new Blob([contents])) },
  opfs: {
    async create(contents) {
      const device = await OpfsDevice.create(PATH, contents.length, { force: true });
      await device.write(contents, 0);
      return device;
    },
    createLarge: (size) => OpfsDevice.create(PATH, size, { force: true }),
    reopen: () => OpfsDevice.open(PATH),
  },
};

/** Runs the conformance suite, and gives `'passed'` or the complaint for each case. */
export async function conform(kind) {
  const results = [];
  for (const { name, run } of deviceConformance(FACTORIES[kind])) {
    results.push(
      await run().then(
        () => 'passed',
        (error) => `${name}: ${error.message}`,
      ),
    );
  }
  if (kind === 'opfs') await OpfsDevice.remove(PATH);
  return results;
}
