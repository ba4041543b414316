import { accessSync, closeSync, constants, openSync, readFileSync } from 'node:fs';
import { hasCommand } from './commands.js';

const CAP_SYS_ADMIN = 1n << 21n;

function succeeds(action) {
  try {
    return action() !== false;
  } catch {
    return false;
  }
}

const kernelHasBtrfs = () => succeeds(() => /\bbtrfs$/m.test(readFileSync('/proc/filesystems', 'utf8')));

function mayMount() {
  const [, capabilities] = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8'));
  return process.getuid() === 0 && (BigInt(`0x${capabilities}`) & CAP_SYS_ADMIN) !== 0n;
}

function whyNoLinux() {
  if (!kernelHasBtrfs()) return 'this kernel has no btrfs';
  if (!succeeds(mayMount)) return 'mounting needs root';
  if (!succeeds(() => accessSync('/dev/loop-control', constants.W_OK))) return 'there are no loop devices';
  if (!succeeds(() => closeSync(openSync('/dev/kmsg', 'r')))) return 'the kernel log cannot be read';
  return whyMissing('btrfs-progs') ?? whyMissing('losetup') ?? whyMissing('mount');
}

/** Why a judge cannot be used here, or `undefined` if it can. A judge is `'linux'`, `'btrfs-progs'` or a command. */
export function whyMissing(judge) {
  if (judge === 'linux') return whyNoLinux();
  const commands = judge === 'btrfs-progs' ? ['btrfs', 'mkfs.btrfs'] : [judge];
  return commands.every(hasCommand) ? undefined : `${judge} is not installed`;
}

/** In CI every judge must be there, except Linux where the kernel has no btrfs. */
export function isRequired(judge) {
  const inCi = !['', '0', 'false'].includes(process.env.CI ?? '');
  return inCi && (judge !== 'linux' || kernelHasBtrfs());
}
