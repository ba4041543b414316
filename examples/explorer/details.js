// The pane for one file: its attributes, extents and preview, and its download.
import { byId, element, formatSize, visible } from './dom.js';
import { showExtents } from './extents.js';
import { cancelTasks, runTask } from './tasks.js';

const TEXT_BYTES = 64 << 10;
const HEX_BYTES = 512;
const PICTURE_BYTES = 32 << 20;
const DOWNLOAD_STEP = 8 << 20;
/** Only formats that hold no script. SVG and HTML are shown as text. */
const PICTURES = {
  'image/png': /^\x89PNG/,
  'image/jpeg': /^\xff\xd8\xff/,
  'image/gif': /^GIF8/,
  'image/webp': /^RIFF.{4}WEBP/s,
};

export function showHint() {
  cancelTasks('details', 'extents', 'owners');
  byId('details').replaceChildren(element('p.empty', {}, 'Choose a file to see its extents and its contents.'));
}

export function showDetails(explorer, path, stats) {
  const { fs } = explorer;
  const name = path.split('/').at(-1);
  const permissions = (stats.mode & 0o7777).toString(8).padStart(4, '0');
  const facts = [
    formatSize(stats.size),
    `inode ${stats.ino}`,
    `mode ${permissions}`,
    `owner ${stats.uid}:${stats.gid}`,
  ];
  const [extents, preview] = [element('div.extents'), element('div.preview')];
  const save = () =>
    runTask('download', `Reading ${visible(name)}`, (job) => download(fs, path, name, stats.size, job));
  cancelTasks('extents', 'owners');
  byId('details').replaceChildren(
    element(
      'div.heading',
      {},
      element('h2.title', {}, visible(name)),
      stats.isFile() && element('button', { onclick: save }, 'Download'),
    ),
    element('p.muted', {}, facts.join(' · ')),
    extents,
    preview,
  );
  return runTask('details', 'Reading the file', async () => {
    if (stats.isSymbolicLink()) return preview.append(element('pre', {}, `→ ${visible(await fs.readlink(path))}`));
    if (!stats.isFile()) return preview.append(element('p.empty', {}, 'A device, socket or pipe has no contents.'));
    await showExtents(explorer, extents, path, stats.size);
    preview.append(element('h2', {}, 'Preview'), await previewOf(fs, path, stats.size));
  });
}

async function readRange(fs, path, position, length) {
  const handle = await fs.open(path);
  const { buffer, bytesRead } = await handle
    .read(new Uint8Array(length), 0, length, position)
    .finally(() => handle.close());
  return buffer.subarray(0, bytesRead);
}

async function previewOf(fs, path, size) {
  if (size === 0) return element('p.empty', {}, 'This file is empty.');
  const head = await readRange(fs, path, 0, TEXT_BYTES);
  const magic = String.fromCharCode(...head.subarray(0, 12));
  const type = Object.keys(PICTURES).find((name) => PICTURES[name].test(magic));
  if (type && size <= PICTURE_BYTES) {
    const src = URL.createObjectURL(new Blob([await fs.readFile(path)], { type }));
    const release = () => URL.revokeObjectURL(src);
    return element('img', { src, alt: 'The picture in the file', onload: release, onerror: release });
  }
  const isText = !head.includes(0);
  const text = isText
    ? new TextDecoder().decode(head, { stream: head.length < size })
    : hexDump(head.subarray(0, HEX_BYTES));
  const rest = size - (isText ? head.length : HEX_BYTES);
  return element(
    'pre',
    { tabIndex: 0 },
    text,
    rest > 0 && element('span.muted', {}, `\n… and ${formatSize(rest)} more`),
  );
}

function hexDump(bytes) {
  const hex = (number, digits) => number.toString(16).padStart(digits, '0');
  const lines = [];
  for (let at = 0; at < bytes.length; at += 12) {
    const row = [...bytes.subarray(at, at + 12)];
    const letters = String.fromCharCode(...row).replace(/[^ -~]/g, '.');
    lines.push(
      `${hex(at, 4)}  ${row
        .map((byte) => hex(byte, 2))
        .join(' ')
        .padEnd(35)}  ${letters}`,
    );
  }
  return lines.join('\n');
}

/** Each piece becomes a `Blob` at once, which the browser may keep on disk. */
async function download(fs, path, name, size, { onProgress }) {
  const pieces = [];
  for (let done = 0; done < size; done += DOWNLOAD_STEP) {
    onProgress({ done, total: size });
    pieces.push(new Blob([await readRange(fs, path, done, Math.min(DOWNLOAD_STEP, size - done))]));
  }
  const href = URL.createObjectURL(new Blob(pieces, { type: 'application/octet-stream' }));
  element('a', { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
