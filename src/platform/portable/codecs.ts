// A browser's own digests and compression streams are asynchronous, so our codecs do all the work there.

/** The host's SHA-256, if it has a synchronous one. */
export const nativeSha256: ((data: Uint8Array) => Uint8Array) | undefined = undefined;

/** The host's zlib decoder, if it has a synchronous one. */
export const nativeInflate:
  ((stream: Uint8Array, likelyLength: number, maxLength: number) => Uint8Array | undefined) | undefined = undefined;

/** A faster way to shorten a long input of CRC32C, if the host's engine allows one. */
export const foldForCrc32c:
  ((seed: number, data: Uint8Array, start: number, length: number) => Uint8Array) | undefined = undefined;

/** Decodes a gzip file. Damage ends it with the host's own error. */
export async function* gunzip(source: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const chunks = source[Symbol.asyncIterator]();
  const input = new ReadableStream({
    async pull(controller) {
      const { done, value } = await chunks.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
  });
  const output = input.pipeThrough(new DecompressionStream('gzip')).getReader();
  try {
    for (let next = await output.read(); !next.done; next = await output.read()) yield next.value;
  } finally {
    output.cancel().catch(() => undefined);
  }
}
