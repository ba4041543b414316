// The instructions of LZO1X, by their first byte. SS is the number of literals (0 to 3) that follow a match.
//
//   0000LLLL           after a match with SS = 0: a run of L + 3 literals
//   0000DDSS H         after 1 to 3 literals: 2 bytes from 1 KiB; after a run: 3 bytes from 2 to 3 KiB
//   0001HLLL DDDD..SS  far: L + 2 bytes from 16 to 48 KiB; a distance of exactly 16 KiB ends the stream
//   001LLLLL DDDD..SS  middle: L + 2 bytes from up to 16 KiB
//   LLLDDDSS H         near (L is 2 or more): L + 1 bytes from up to 2 KiB
//
// A length field of 0 stands for its largest value, plus 255 for each zero byte that follows, plus the next byte.
// A stream may open with a byte above 17, which announces that many literals less 17.

/** The first byte of a far match. */
export const FAR_MATCH = 0x10;
/** The first byte of a middle match. */
export const MIDDLE_MATCH = 0x20;
/** The lowest first byte of a near match. */
export const NEAR_MATCH = 0x40;
/** How far back a near match reaches. */
export const MAX_NEAR_DISTANCE = 2048;
/** How far back a middle match reaches. */
export const MAX_MIDDLE_DISTANCE = 16384;
/** How far back a far match reaches. */
export const MAX_FAR_DISTANCE = 49151;
/** What an opening byte adds to its count of literals. */
export const OPENING_BIAS = 17;
