import type { Command } from './commands.js';
import { alignColumns } from './output.js';

const indented = (rows: readonly (readonly string[])[]): string[] => alignColumns(rows).map((line) => `  ${line}`);

const INTRODUCTION = [
  'Builds, reads and changes btrfs images, without root.',
  'IMAGE is a file, a whole disk, a block device, an nbd:// URL, or for reading an http:// or https:// URL.',
];

function examplesOf(commands: readonly Command[], most: number): string[] {
  const lines = commands.flatMap(({ name, examples }) =>
    examples.slice(0, most).map((rest) => `  btrfs-ts ${name} ${rest}`),
  );
  return ['', 'Examples:', ...lines];
}

/** The page of several commands. */
export function overview(commands: readonly Command[]): string[] {
  return [
    'Usage: btrfs-ts COMMAND IMAGE [ARGUMENTS]',
    '',
    ...INTRODUCTION,
    '',
    'Commands:',
    ...indented(commands.map(({ name, summary }) => [name, summary])),
    ...examplesOf(commands.slice(0, 7), 1),
    '',
    'btrfs-ts COMMAND --help lists its options, and btrfs-ts --version gives the version.',
    'The exit status is 0 for success, 1 for a failure and 2 for a wrong call.',
  ];
}

export function helpPage(command: Command): string[] {
  const { name, operands, summary, options } = command;
  const rows = Object.entries(options).map(([long, { short, value, help, repeats }]) => [
    `${short ? `-${short},` : '   '} --${long}${value ? ` ${value}` : ''}`,
    repeats ? `${help} (may repeat)` : help,
  ]);
  const from = options.from ? ` --from ${options.from.value}` : '';
  return [
    `Usage: btrfs-ts ${name} ${operands}${from} [OPTIONS]`,
    '',
    `${summary}.`,
    ...(options.from && options.uuid
      ? ['With --uuid and SOURCE_DATE_EPOCH, the same source gives the same bytes.']
      : []),
    '',
    'Options:',
    ...indented(rows),
    ...examplesOf([command], Infinity),
  ];
}
