// A volume on Ceph. This starts a one-node cluster on loopback in a temporary directory, serves an RBD image with
// qemu-nbd, runs the main job on it, checks the result, and removes everything again. The cluster has no authentication.
//
//   apt-get install ceph-mon ceph-osd ceph-common qemu-utils qemu-block-extra
//   node examples/ceph.js
import { execFile, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { check } from 'btrfs-ts';
import { NbdDevice } from 'btrfs-ts/node';

const COMMAND_TIMEOUT = 120_000;
const home = mkdtempSync(join(tmpdir(), 'btrfs-ts-ceph-'));
const env = { ...process.env, CEPH_CONF: join(home, 'ceph.conf') };
/** Aborted by Ctrl-C, and by a daemon that ends. */
const stopping = new AbortController();
const { signal } = stopping;
const daemons = [];

async function run(command, ...args) {
  return (await promisify(execFile)(command, args, { env, signal, timeout: COMMAND_TIMEOUT })).stdout.trim();
}

function startDaemon(command, ...args) {
  const child = spawn(command, args, { env, stdio: ['ignore', 'ignore', 'pipe'] });
  let complaints = '';
  child.stderr.on('data', (text) => (complaints = (complaints + text).slice(-2000)));
  child.on('error', (error) => stopping.abort(error));
  const ended = new Promise((resolve) => child.on('close', resolve));
  ended.then(() => stopping.abort(new Error(`${command} ended: ${complaints}`)));
  daemons.push({ child, ended });
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  server.close();
  return port;
}

async function startCluster() {
  const [fsid, monitor] = [randomUUID(), `[v2:127.0.0.1:${await freePort()}]`];
  const settings = {
    fsid,
    mon_host: monitor,
    public_addr: '127.0.0.1',
    cluster_addr: '127.0.0.1',
    ms_bind_msgr1: false,
    auth_cluster_required: 'none',
    auth_service_required: 'none',
    auth_client_required: 'none',
    run_dir: home,
    crash_dir: home,
    log_file: join(home, '$name.log'),
    mon_cluster_log_file: join(home, 'cluster.log'),
    mon_data: join(home, 'mon'),
    mon_data_avail_crit: 1,
    osd_data: join(home, 'osd'),
    osd_pool_default_size: 1,
    osd_crush_chooseleaf_type: 0,
    osd_memory_target: 1 << 30,
    bluestore_block_size: 8 * 2 ** 30,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`);
  writeFileSync(env.CEPH_CONF, `[global]\n${lines.join('')}`);

  const monmap = join(home, 'monmap');
  await run('monmaptool', '--create', '--fsid', fsid, '--addv', 'a', monitor, monmap);
  await run('ceph-mon', '--id', 'a', '--mkfs', '--monmap', monmap);
  startDaemon('ceph-mon', '--id', 'a', '-f');

  const uuid = randomUUID();
  const id = await run('ceph', 'osd', 'new', uuid);
  mkdirSync(settings.osd_data);
  await run('ceph-osd', '--id', id, '--mkfs', '--osd-uuid', uuid);
  startDaemon('ceph-osd', '--id', id, '-f');
}

/** Gives the NBD URL of a new RBD image. */
async function serveImage() {
  await run('ceph', 'osd', 'pool', 'create', 'volumes', '8');
  await run('rbd', 'pool', 'init', 'volumes');
  await run('rbd', 'create', '--size', '1G', 'volumes/disk');
  const [socket, pidFile] = [join(home, 'nbd.sock'), join(home, 'nbd.pid')];
  const image = `rbd:volumes/disk:conf=${env.CEPH_CONF}`;
  startDaemon(
    'qemu-nbd',
    '--persistent',
    '--format=raw',
    '--discard=unmap',
    '--socket',
    socket,
    '--pid-file',
    pidFile,
    image,
  );
  while (!existsSync(pidFile)) await sleep(50, undefined, { signal });
  return `nbd+unix:///?socket=${socket}`;
}

for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => stopping.abort(new Error('interrupted')));
try {
  console.log(await run('ceph', '--version'));
  await startCluster();
  const url = await serveImage();
  console.log(await run(process.execPath, fileURLToPath(new URL('main-job.js', import.meta.url)), url));

  const device = await NbdDevice.connect(url, { readOnly: true });
  const { problems } = await check(device, { data: true }).finally(() => device.close());
  if (problems.length > 0) throw new Error(`check found ${problems.length} problems: ${problems[0].message}`);
  console.log(`check found no problem\n${await run('rbd', 'du', 'volumes/disk')}`);
} catch (error) {
  console.error((signal.aborted ? signal.reason : error).message);
  if (error.code === 'ENOENT') console.error('Install the packages that the head of this file names.');
  process.exitCode = 1;
} finally {
  // The cluster is thrown away, so nothing needs to end in order.
  for (const { child } of daemons) child.kill('SIGKILL');
  await Promise.all(daemons.map(({ ended }) => ended));
  rmSync(home, { recursive: true, force: true });
}
