import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, resolve } from 'node:path';

const PATH = [process.env.PATH, '/usr/sbin', '/sbin'].join(delimiter);
// An empty cache makes btrfs-progs look at the devices as they are now.
const env = { ...process.env, PATH, LC_ALL: 'C', BLKID_FILE: '/dev/null' };

/** The path of a program, given by its name or by an absolute path, if it is installed. */
export function findCommand(name) {
  return PATH.split(delimiter)
    .map((directory) => resolve(directory, name))
    .find((path) => existsSync(path));
}

/** Whether a program is installed. */
export function hasCommand(name) {
  return findCommand(name) !== undefined;
}

/** Runs a program to its end, and gives `{ status, stdout, stderr }` whether or not it succeeds. */
export function attempt(command, args, options = {}) {
  return new Promise((done) => {
    const settings = { maxBuffer: 1 << 28, timeout: 600_000, ...options, env: { ...env, ...options.env } };
    execFile(command, args.map(String), settings, (error, stdout, stderr) =>
      done({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
  });
}

/** Runs a program and gives its standard output. A failure throws with all that it printed. */
export async function run(command, args, options) {
  const { status, stdout, stderr } = await attempt(command, args, options);
  if (status !== 0) throw new Error(`${command} ${args.join(' ')} ended with ${status}:\n${stderr}${stdout}`);
  return stdout;
}
