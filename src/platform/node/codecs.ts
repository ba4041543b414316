import type * as Crypto from 'node:crypto';
import { createRequire } from 'node:module';
import type * as Stream from 'node:stream';
import type * as Zlib from 'node:zlib';

// Loaded on first use: most volumes need neither, and together they add milliseconds to every start.
let crypto: typeof Crypto | undefined;
let zlib: typeof Zlib | undefined;

// Taken at import, as a sandbox blocks both later. Before Node 20.16 there is only `require`: any absolute path finds a
// built-in, and a bundle may have no `import.meta.url`.
const loadBuiltin = (process.getBuiltinModule ?? createRequire(process.execPath)) as <Module>(name: string) => Module;

/** Overwrites `bytes` with unpredictable ones. The global `crypto` would add 10 ms if it were taken at import. */
export function fillRandom(bytes: Uint8Array): void {
  crypto ??= loadBuiltin<typeof Crypto>('node:crypto');
  crypto.randomFillSync(bytes);
}

/** The host's SHA-256, if it has a synchronous one. */
export const nativeSha256: ((data: Uint8Array) => Uint8Array) | undefined = (data) => {
  crypto ??= loadBuiltin<typeof Crypto>('node:crypto');
  return crypto.createHash('sha256').update(data).digest();
};

/** The host's zlib decoder, if it has a synchronous one. Gives nothing for a stream that is damaged or too long. */
export const nativeInflate:
  ((stream: Uint8Array, likelyLength: number, maxLength: number) => Uint8Array | undefined) | undefined = (
  stream,
  likelyLength,
  maxLength,
) => {
  zlib ??= loadBuiltin<typeof Zlib>('node:zlib');
  try {
    // With room to spare in the first chunk, Node neither allocates a second one nor joins them.
    return zlib.inflateSync(stream, { chunkSize: likelyLength + 64, maxOutputLength: maxLength });
  } catch {
    return undefined;
  }
};

/** Decodes a gzip file. Damage ends it with the host's own error. */
export async function* gunzip(source: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  zlib ??= loadBuiltin<typeof Zlib>('node:zlib');
  const { pipeline } = loadBuiltin<typeof Stream>('node:stream');
  // A failure of the source also fails the decoder, which is where it is reported.
  yield* pipeline(source, zlib.createGunzip({ chunkSize: 1 << 20 }), () => undefined);
}
