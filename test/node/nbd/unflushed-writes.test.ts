import { expect, it } from 'vitest';
import { UnflushedWrites } from '../../../src/node/nbd/unflushed-writes.js';

it('reuses no memory that an unflushed write still needs', async () => {
  const [writes, bytes] = [new UnflushedWrites(32 << 20), Buffer.alloc(200 << 10)];
  const record = (from, to) => {
    for (let i = from; i < to; i++) writes.record({ offset: i, length: bytes.length, bytes: bytes.fill(i) });
  };
  record(0, 7);
  const { mark } = writes;
  record(7, 12);
  writes.flushed(mark);
  record(12, 25);
  const resent = [];
  await writes.resend(async (request) => resent.push(bytes.fill(request.offset).equals(request.bytes)));
  expect(resent).toEqual(Array(18).fill(true));
});
