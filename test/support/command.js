// The command as it is installed: the bundle that `npm run build` makes.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const manifest = new URL('../../package.json', import.meta.url);

export const COMMAND = fileURLToPath(new URL(JSON.parse(readFileSync(manifest, 'utf8')).bin['btrfs-ts'], manifest));
/** Gives a bash script the command. */
export const DEFINE_COMMAND = `btrfs-ts() { '${process.execPath}' '${COMMAND}' "$@"; }\n`;
