// Tries a change in a snapshot, and keeps it only if it works. A snapshot costs the same however many files there are.
// Usage: node examples/try-in-a-snapshot.js
import { MemoryDevice, mkfs, mount } from 'btrfs-ts';

const device = new MemoryDevice('256M');
await mkfs(device);
const fs = await mount(device);
await fs.subvolumes.create('/app');
await fs.writeFile('/app/config.json', '{ "port": 8080 }');

async function attempt(change) {
  await fs.subvolumes.snapshot('/app', '/trial');
  try {
    await change('/trial');
    JSON.parse(await fs.readFile('/trial/config.json', 'utf8'));
  } catch {
    await fs.subvolumes.delete('/trial');
    return 'discarded';
  }
  await fs.transaction(async (tx) => {
    await tx.subvolumes.delete('/app');
    await tx.rename('/trial', '/app');
  });
  return 'kept';
}

for (const config of ['{ "port": ', '{ "port": 9090 }']) {
  const verdict = await attempt((top) => fs.writeFile(`${top}/config.json`, config));
  console.log(`${verdict}: ${await fs.readFile('/app/config.json', 'utf8')}`);
}
await fs.unmount();
