// Real NBD servers, on a Unix socket or on loopback. No test framework is imported here, so benchmarks can use it too.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { makeScratch } from './images.js';

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** Each writes its pid file once it listens. */
const COMMON_ARGUMENTS = {
  nbdkit: ({ pidFile, port, socket }) => [
    ...['--foreground', '--exit-with-parent', '--pidfile', pidFile],
    ...(port ? ['--ipaddr', '127.0.0.1', '--port', port] : ['--unix', socket]),
  ],
  'qemu-nbd': ({ pidFile, port, socket }) => [
    ...['--persistent', '--pid-file', pidFile],
    ...(port ? ['--bind', '127.0.0.1', '--port', port] : ['--socket', socket]),
  ],
};

/**
 * Starts `nbdkit` or `qemu-nbd`. The result has the `url`; `kill()` and `start(args?)`, which brings it back at the
 * same address; and `stop()`, which also cleans up.
 */
export async function startNbdServer(command, args, { tcp = false } = {}) {
  const scratch = makeScratch();
  const [pidFile, socket] = ['pid', 'socket'].map((name) => join(scratch.path, name));
  const port = tcp ? await freePort() : undefined;
  let child, exited;
  const server = {
    url: tcp ? `nbd://127.0.0.1:${port}/` : `nbd+unix:///?socket=${socket}`,
    async start(ownArgs = args) {
      for (const path of [pidFile, socket]) rmSync(path, { force: true });
      const all = [...COMMON_ARGUMENTS[command]({ pidFile, port, socket }), ...ownArgs].map(String);
      child = spawn(command, all, { stdio: ['ignore', 'ignore', 'pipe'] });
      exited = once(child, 'exit');
      let complaints = '';
      child.stderr.on('data', (text) => (complaints += text));
      while (!existsSync(pidFile)) {
        if (child.exitCode !== null) throw new Error(`${command} ${all.join(' ')} ended: ${complaints}`);
        await sleep(5);
      }
    },
    async kill(signal = 'SIGKILL') {
      child.kill(signal);
      await exited;
    },
    async stop(signal) {
      await server.kill(signal);
      scratch.remove();
    },
  };
  await server.start();
  return server;
}
