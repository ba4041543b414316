import { mount } from 'btrfs-ts';

/** Writes `text` to the volume on `device`, and reads it back through a second mount. */
export async function roundTrip(device, text) {
  const writer = await mount(device, { compress: 'zstd' });
  await writer.writeFile('/text', text);
  await writer.unmount();
  const reader = await mount(device, { readOnly: true });
  return reader.readFile('/text', 'utf8').finally(() => reader.unmount());
}
