#!/usr/bin/env node
import { createRequire } from 'node:module';
import { ignore, reasonOf } from '../base/errors.js';
import { Call } from './call.js';
import { COMMANDS } from './commands.js';
import { helpPage, overview } from './help.js';
import { ClosedPipe, complain, writeLines } from './output.js';
import { findCommands, parseArguments, programArguments } from './parse.js';
import { UsageError } from './usage-error.js';

const HELP_WORDS = ['--help', '-h', 'help'];
/** The library's errors name its options, which have other names here. */
const OPTION_NAMES = /`(force|partition|diskSectorSize|size|degraded|rescue)`/g;

let call: Call | undefined;

function version(): string {
  return `btrfs-ts ${(createRequire(import.meta.url)('btrfs-ts/package.json') as { version: string }).version}`;
}

async function run(given: readonly string[]): Promise<void> {
  if (given.length === 0) throw new UsageError('a command is missing: see btrfs-ts --help');
  if (['--version', '-V', 'version'].includes(given[0])) return writeLines([version()]);
  const wantsHelp = HELP_WORDS.includes(given[0]);
  if (wantsHelp && given.length === 1) return writeLines(overview(COMMANDS));
  const { commands, rest } = findCommands(wantsHelp ? [...given.slice(1), '--help'] : given);
  if (commands.length > 1) {
    if (rest.some((word) => HELP_WORDS.includes(word))) return writeLines(overview(commands));
    throw new UsageError(`one of these must follow: ${commands.map(({ name }) => name.split(' ')[1]).join(', ')}`);
  }
  const [command] = commands;
  call = new Call(parseArguments(command, rest));
  if (call.has('help')) return writeLines(helpPage(command));
  await (
    await command.load()
  )(call);
}

function fail(error: unknown): void {
  call?.clearProgress();
  if (error instanceof ClosedPipe || call?.interruption) return;
  const asFlag = (_: string, name: string): string => `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`;
  complain((error instanceof Error ? error.message : reasonOf(error)).replace(OPTION_NAMES, asFlag));
  process.exitCode = error instanceof UsageError ? 2 : 1;
}

function end(): void {
  call?.clearProgress();
  // A shell stops its script only for a command that the signal itself has ended.
  if (call?.interruption) process.kill(process.pid, call.interruption);
  // Standard input may still be open.
  else process.stderr.write('', () => process.exit());
}

// A failed write is reported to the one who made it.
process.stdout.on('error', ignore);
process.stderr.on('error', ignore);
process.on('uncaughtException', (error) => {
  fail(error);
  end();
});
void run(programArguments()).catch(fail).then(end);
