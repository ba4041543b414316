// Opens an image from a file, a URL or the sample.
import { HttpDevice, mount } from 'btrfs-ts';
import { BlobDevice } from 'btrfs-ts/browser';
import { byId } from './dom.js';
import { Explorer } from './explorer.js';
import { makeSample, SHOWPIECE } from './sample.js';
import { cancelTasks, runTask, showError } from './tasks.js';

const TOP_LEVEL = 5;
let current;

/** `openDevices(job)` gives the devices. The image that is on show stays until the new one has mounted. */
function open(name, openDevices, { remote = false, start = '/' } = {}) {
  showError();
  return runTask('image', `Opening ${name}`, async (job) => {
    const devices = await openDevices(job);
    const closeDevices = () => Promise.all(devices.map((device) => device.close?.()));
    const fs = await mount(devices, { readOnly: true, subvolume: TOP_LEVEL }).catch(async (error) => {
      await closeDevices();
      throw error;
    });
    const close = () => fs.unmount().finally(closeDevices);
    if (job.signal.aborted) return close();
    cancelTasks('files', 'details', 'extents', 'owners', 'space', 'download');
    current?.close().catch(showError);
    current = { close };
    await new Explorer(fs, remote).start(name, start, job.signal);
  });
}

function openFiles(list) {
  const files = [...list];
  if (files.length > 0) open(files.map(({ name }) => name).join(', '), () => files.map((file) => new BlobDevice(file)));
}

byId('sample').onclick = () => open('sample.img', async (job) => [await makeSample(job)], { start: SHOWPIECE });
byId('pick').onclick = () => byId('picker').click();
byId('picker').onchange = ({ target }) => {
  openFiles(target.files);
  target.value = '';
};
byId('open').onsubmit = (event) => {
  event.preventDefault();
  const url = new URL(byId('url').value);
  open(url.pathname.split('/').at(-1) || url.host, async () => [await HttpDevice.open(url)], { remote: true });
};
for (const type of ['dragover', 'dragleave', 'drop']) {
  addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle('dropping', type === 'dragover');
    if (type === 'drop') openFiles(event.dataTransfer.files);
  });
}
