// A browser's own digests and compression streams are asynchronous, so our codecs do all the work there.

/** The host's SHA-256, if it has a synchronous one. */
export const nativeSha256: ((data: Uint8Array) => Uint8Array) | undefined = undefined;

/** The host's zlib decoder, if it has a synchronous one. */
export const nativeInflate:
  ((stream: Uint8Array, likelyLength: number, maxLength: number) => Uint8Array | undefined) | undefined = undefined;
