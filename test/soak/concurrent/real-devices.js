// The clients and jobs where a seed cannot follow: blocking calls on real devices, beside real worker threads.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MemoryDevice } from 'btrfs-ts';
import { FileDevice } from 'btrfs-ts/node';
import { runClients } from './run.js';

/** Small writes are compressed inline, and would start no worker. */
const LARGEST_WRITE = 600_000;
const FEATURES = {
  blockingCalls: true,
  compression: true,
  powerCuts: false,
  deviceFailures: false,
  reorderedRequests: false,
};

/** Like `runClients`, on files for an odd seed and in memory for an even one. The seed does not decide the order. */
export async function runBlockingClients(seed, choices = {}) {
  const folder = await mkdtemp(join(tmpdir(), 'btrfs-ts-soak-'));
  const [devices, onFiles] = [[], seed % 2 === 1];
  const newDevices = async (count, size) => {
    for (let n = 0; n < count; n++)
      devices.push(onFiles ? await FileDevice.create(join(folder, `${n}.img`), size) : new MemoryDevice(size));
    return devices;
  };
  try {
    // A file cannot discard.
    const features = { ...choices.features, ...FEATURES, ...(onFiles && { trim: false }) };
    return await runClients(seed, { ...choices, features, largest: LARGEST_WRITE, newDevices });
  } finally {
    for (const device of devices) await device.close?.();
    await rm(folder, { recursive: true });
  }
}
