import { encodeText } from '../base/text.js';

/** Control characters, bytes that are not UTF-8, and the marks that turn the direction of text. */
const UNPRINTABLE = /[\p{Cc}\udc80-\udcff\u2028-\u202e\u2066-\u2069]/gu;
const NAMED_ESCAPES: Record<string, string | undefined> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

/** Whoever read our output has stopped. */
export class ClosedPipe extends Error {}

/** Text that cannot drive a terminal or start a new line. */
export function escapeText(text: string): string {
  const escapeBytes = (character: string): string =>
    Array.from(encodeText(character), (byte) => `\\x${byte.toString(16).padStart(2, '0')}`).join('');
  return text.replace(UNPRINTABLE, (character) => NAMED_ESCAPES[character] ?? escapeBytes(character));
}

/** JSON that is safe on a terminal too. */
export function toJson(value: unknown): string {
  const text = JSON.stringify(value, (_, field: unknown) => (typeof field === 'bigint' ? String(field) : field));
  return text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Numbers go to the right of their column, and text to the left. */
export function alignColumns(rows: readonly (readonly (string | number | bigint)[])[]): string[] {
  const widths: number[] = [];
  for (const row of rows) row.forEach((cell, i) => (widths[i] = Math.max(widths[i] ?? 0, String(cell).length)));
  const isText = (i: number): boolean => typeof rows.at(-1)?.[i] === 'string';
  return rows.map((row) =>
    row
      .map((cell, i) =>
        isText(i) ? String(cell).padEnd(i < row.length - 1 ? widths[i] : 0) : String(cell).padStart(widths[i]),
      )
      .join('  '),
  );
}

/** Resolves once standard output is done with `bytes`. */
export function writeOut(bytes: Uint8Array): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(bytes, (error?: NodeJS.ErrnoException | null) => {
      if (!error) resolve();
      else reject(error.code === 'EPIPE' || error.code === 'ECONNRESET' ? new ClosedPipe() : error);
    });
  });
}

/** A program that reads the lines gets each name's own bytes. */
export async function writeLines(lines: readonly string[]): Promise<void> {
  if (lines.length === 0) return;
  await writeOut(encodeText(`${(process.stdout.isTTY ? lines.map(escapeText) : lines).join('\n')}\n`));
}

/** One line on standard error. */
export function complain(message: string): void {
  process.stderr.write(`btrfs-ts: ${escapeText(message)}\n`);
}
