// A small volume, made in memory, with a little of everything that the explorer can show.
import { MemoryDevice, mkfs, mount } from 'btrfs-ts';

export const SHOWPIECE = '/home/machine.raw';
const KiB = 1024;

function noise(length) {
  const bytes = new Uint8Array(length);
  for (let at = 0; at < length; at += 65_536) crypto.getRandomValues(bytes.subarray(at, at + 65_536));
  return bytes;
}

function logLines(count) {
  const pages = ['/', '/about', '/cart', '/search?q=btrfs', '/docs/snapshots'];
  const line = (_, i) => {
    const time = new Date(1_700_000_000_000 + i * 1731).toISOString();
    return `${time} GET ${pages[Math.floor(Math.random() * pages.length)]} 200 ${Math.floor(Math.random() * 900)} ms\n`;
  };
  return new TextEncoder().encode(Array.from({ length: count }, line).join(''));
}

/** A PNG of hills under a sky of the given hue. */
async function landscape(hue) {
  const canvas = new OffscreenCanvas(960, 600);
  const pen = canvas.getContext('2d');
  pen.fillStyle = pen.createLinearGradient(0, 0, 200, 450);
  pen.fillStyle.addColorStop(0, `hsl(${hue} 65% 45%)`);
  pen.fillStyle.addColorStop(1, `hsl(${hue + 70} 90% 78%)`);
  pen.fillRect(0, 0, 960, 600);
  for (let ridge = 0; ridge < 4; ridge++) {
    pen.fillStyle = `hsl(${hue} 35% ${48 - ridge * 11}%)`;
    pen.beginPath();
    pen.moveTo(0, 600);
    for (let x = 0; x <= 960; x += 8)
      pen.lineTo(x, 330 + ridge * 60 + 45 * Math.sin(x / (150 - ridge * 17) + hue + ridge * 2));
    pen.lineTo(960, 600);
    pen.fill();
  }
  return new Uint8Array(await (await canvas.convertToBlob()).arrayBuffer());
}

async function writeAt(fs, path, pieces) {
  const handle = await fs.open(path, 'r+');
  for (const [kibibytes, data] of pieces) await handle.write(data, 0, data.length, kibibytes * KiB);
  await handle.close();
  await fs.sync();
}

async function monday(fs) {
  await fs.subvolumes.create('/home');
  for (const path of ['/snapshots', '/home/photos', '/home/logs', '/home/music', '/home/src']) await fs.mkdir(path);
  await fs.writeFile('/home/README.md', '# A sample volume\n\nIt was made in your browser a moment ago.\n');
  for (const [name, hue] of Object.entries({ dawn: 320, noon: 190, dusk: 260, desert: 10 })) {
    await fs.writeFile(`/home/photos/${name}.png`, await landscape(hue));
  }
  for (let track = 1; track <= 5; track++)
    await fs.writeFile(`/home/music/track-${track}.ogg`, noise((300 + track * 170) * KiB));
  for (let i = 1; i <= 30; i++)
    await fs.writeFile(`/home/src/module-${i}.js`, `export const answer = ${i};\n`.repeat(i * 40));
  await fs.writeFile('/home/logs/access.log', logLines(60_000));
  await fs.symlink('logs/access.log', '/home/latest.log');
  await fs.writeFile(SHOWPIECE, '');
  await fs.truncate(SHOWPIECE, 8192 * KiB);
  await writeAt(fs, SHOWPIECE, [
    [0, logLines(20_000).subarray(0, 768 * KiB)],
    [1536, noise(2816 * KiB)],
    [5120, noise(1024 * KiB)],
  ]);
  await fs.subvolumes.snapshot('/home', '/snapshots/monday', { readOnly: true });
}

async function tuesday(fs) {
  await fs.rename('/home/photos/noon.png', '/home/photos/lake.png');
  await fs.rm('/home/music/track-5.ogg');
  await fs.rm('/home/src/module-7.js');
  await fs.appendFile('/home/logs/access.log', logLines(20_000));
  await fs.writeFile('/home/logs/error.log', logLines(9000));
  await fs.reflink('/home/photos/dusk.png', '/home/wallpaper.png');
  await fs.subvolumes.snapshot('/home', '/snapshots/tuesday', { readOnly: true });
}

async function today(fs) {
  await fs.writeFile('/home/backup.tar', noise(1900 * KiB));
  await writeAt(fs, SHOWPIECE, [
    [2304, noise(640 * KiB)],
    [3584, noise(256 * KiB)],
    [6144, logLines(12_000).subarray(0, 512 * KiB)],
  ]);
  const handle = await fs.open(SHOWPIECE, 'r+');
  await handle.allocate(7424 * KiB, 768 * KiB);
  await handle.close();
}

export async function makeSample({ onProgress }) {
  const device = new MemoryDevice('128M');
  await mkfs(device, { label: 'sample' });
  const fs = await mount(device, { compressForce: 'zstd' });
  const days = [monday, tuesday, today];
  try {
    for (const [done, day] of days.entries()) {
      onProgress({ done, total: days.length });
      await day(fs);
    }
  } finally {
    await fs.unmount();
  }
  return device;
}
