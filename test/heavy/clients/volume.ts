import { dirname } from 'node:path';
import { toNodeFs } from 'btrfs-ts/fs';
import { withVolume } from '../../support/volume.js';

/** Runs `work` on a volume that holds `files`, in the shape of `node:fs`, and then has the volume checked. */
export function withNodeFs(files, { synchronous }, work) {
  return withVolume({ options: { synchronous, compress: 'zstd' } }, async (volume) => {
    for (const [path, data] of Object.entries(files)) {
      await volume.mkdir(dirname(path), { recursive: true });
      await volume.writeFile(path, data);
    }
    await work(toNodeFs(volume), volume);
  });
}
