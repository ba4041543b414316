import { readFileSync } from 'node:fs';
import { decodeText } from '../base/text.js';
import type { Arguments } from './call.js';
import { type Command, COMMANDS } from './commands.js';
import type { Option } from './options.js';
import { unknownWord, UsageError } from './usage-error.js';

/** btrfs-progs' words that say nothing here, as in `filesystem du` and `scrub start`. */
const PROGS_GROUPS = ['filesystem', 'inspect-internal'];
const PROGS_STARTED = ['scrub', 'balance'];
const UNIT = /^([kmgtpe](i?b)?|b|bytes)$/i;

/** The program's arguments. Node spoils bytes that are not UTF-8, which Linux can still tell. */
export function programArguments(): string[] {
  const words = process.argv.slice(2);
  if (process.platform !== 'linux' || !words.some((word) => word.includes('\ufffd'))) return words;
  try {
    return decodeText(readFileSync('/proc/self/cmdline'))
      .split('\0')
      .slice(-words.length - 1, -1);
  } catch {
    return words;
  }
}

/** The command that the first words name, and the words after them. A group's name alone gives all its commands. */
export function findCommands(given: readonly string[]): { commands: Command[]; rest: string[] } {
  const words = given.slice(PROGS_GROUPS.includes(given[0]) && given.length > 1 ? 1 : 0);
  const [first, second = ''] = words.map((word) => word.toLowerCase());
  const group = COMMANDS.filter(({ name }) => name.split(' ')[0] === first);
  if (group.length === 0) {
    const names = COMMANDS.map(({ name }) => name.split(' ')[0]);
    throw unknownWord('command', words[0], names, 'the command comes first; see btrfs-ts --help');
  }
  if (group[0].name === first) {
    return { commands: group, rest: words.slice(PROGS_STARTED.includes(first) && second === 'start' ? 2 : 1) };
  }
  const found = group.filter(({ name }) => name === `${first} ${second}`);
  if (found.length > 0) return { commands: found, rest: words.slice(2) };
  if (second === '' || second.startsWith('-')) return { commands: group, rest: words.slice(1) };
  const names = group.map(({ name }) => name);
  throw unknownWord('command', `${first} ${words[1]}`, names, `see btrfs-ts ${first} --help`);
}

/** A size and its unit may have been typed as two words. */
function withUnit(word: string, waiting: string[]): string {
  return /\d$/.test(word) && UNIT.test(waiting[0] ?? '') ? `${word} ${waiting.shift()}` : word;
}

function takeValue(name: string, option: Option, attached: string | undefined, waiting: string[]): string {
  if (option.value === undefined) {
    if (attached !== undefined) throw new UsageError(`--${name} takes no value`);
    return '';
  }
  if (attached === undefined && option.optional && !/^\s*\w+\s*=/.test(waiting[0] ?? '')) return '';
  const value = attached ?? (waiting[0]?.startsWith('--') ? undefined : waiting.shift());
  if (value === undefined) throw new UsageError(`--${name} needs a value: --${name} ${option.value}`);
  return option.value === 'SIZE' ? withUnit(value, waiting) : value;
}

export function parseArguments(command: Command, words: readonly string[]): Arguments {
  const { options } = command;
  const operands: string[] = [];
  const values = new Map<string, string[]>();
  const waiting = [...words];
  const unknown = (word: string): UsageError => {
    const names = Object.keys(options).map((name) => `--${name}`);
    return unknownWord('option', word, names, `see btrfs-ts ${command.name} --help`);
  };
  const take = (name: string, attached: string | undefined): void => {
    const earlier = values.get(name) ?? [];
    if (earlier.length > 0 && options[name].value && !options[name].repeats)
      throw new UsageError(`--${name} is given twice`);
    values.set(name, [...earlier, takeValue(name, options[name], attached, waiting)]);
  };
  for (let word; (word = waiting.shift()) !== undefined;) {
    if (word === '--') operands.push(...waiting.splice(0));
    else if (word.startsWith('--')) {
      const [, given, attached] = /^--([^=]*)(?:=(.*))?$/s.exec(word) as string[];
      if (!Object.hasOwn(options, given.toLowerCase())) throw unknown(`--${given}`);
      take(given.toLowerCase(), attached);
    } else if (/^-[^\d\s.]/.test(word)) {
      if (word.length > 3 && Object.hasOwn(options, word.slice(1).split('=')[0])) throw unknown(word.split('=')[0]);
      for (let at = 1; at < word.length; at++) {
        const name = Object.keys(options).find((known) => options[known].short === word[at]);
        if (name === undefined) throw unknown(`-${word[at]}`);
        const attached = (options[name].value && word.slice(at + 1)) || undefined;
        take(name, attached);
        if (attached) break;
      }
    } else operands.push(command.operands.endsWith('SIZE') && operands.length > 0 ? withUnit(word, waiting) : word);
  }
  if (!values.has('help')) requireOperands(command, operands);
  return { operands, values };
}

function requireOperands({ name, operands: usage }: Command, operands: readonly string[]): void {
  const names = usage.split(' ');
  const required = names.filter((operand) => !/^\[.*\]$/.test(operand));
  const refuse = (problem: string): UsageError => new UsageError(`${problem}: btrfs-ts ${name} ${usage}`);
  if (operands.length < required.length) throw refuse(`${required[operands.length].replace('...', '')} is missing`);
  if (operands.length > names.length && !usage.includes('...'))
    throw refuse(`'${operands[names.length]}' is one word too many`);
  if (operands.includes('')) throw refuse('an operand is empty');
}
