// Our side of the send and receive benchmarks. Each job is a process of its own, so that its peak memory can be told.
import { closeSync, createReadStream, openSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { openImage } from '../../dist/node/index.js';
import { run } from '../../test/support/commands.js';
import { report, timed } from './report.js';

const JOBS = {
  async send(image, file, snapshot, parent) {
    const fs = await openImage(image, { readOnly: true });
    const fd = openSync(file, 'w');
    for await (const chunk of fs.send(snapshot, { parent })) writeFileSync(fd, chunk);
    closeSync(fd);
    await fs.unmount();
  },
  async receive(image, file) {
    const fs = await openImage(image);
    await fs.receive(createReadStream(file, { highWaterMark: 1 << 20 }), '/');
    await fs.unmount();
  },
};

const script = fileURLToPath(import.meta.url);

/** Runs one of the jobs, and gives its milliseconds, mount and unmount included, and its peak memory in MiB. */
export async function replicate(...args) {
  return JSON.parse(await run(process.execPath, [script, ...args]));
}

export function reportJob(workload, { time, memory }, linuxTime) {
  report(workload, { ours: time, theirs: linuxTime, atMost: 1 });
  report(`${workload}, peak memory`, { ours: memory, theirs: 400, peer: 'the limit', unit: 'MiB', atMost: 1 });
}

if (process.argv[1] === script) {
  const [job, ...args] = process.argv.slice(2);
  const time = await timed(() => JOBS[job](...args));
  console.log(JSON.stringify({ time, memory: process.resourceUsage().maxRSS / 1024 }));
}
