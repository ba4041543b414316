// node killed-writer.js IMAGE: writes until it is killed, and prints each round once that is durable.
import { writeSync } from 'node:fs';
import { openImage } from 'btrfs-ts/node';

const fs = await openImage(process.argv[2], { threadPool: 0 });
const journal = await fs.open('/journal', 'a');
for (let round = (await journal.stat()).size / 3000 + 1; ; round++) {
  await journal.write(Buffer.alloc(3000, round), 0, 3000, null);
  await journal.sync();
  writeSync(1, `fsync ${round}\n`);
  if (round % 3 !== 0) continue;
  await fs.transaction(async (tx) => {
    for (const name of ['/left', '/right']) await tx.writeFile(name, `${round} `.repeat(20_000));
  });
  writeSync(1, `transaction ${round}\n`);
}
