// A 1 GiB object through a file tier.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { child, figure, median, table } from './support.mjs';

export async function streams() {
  const folder = mkdtempSync(join(tmpdir(), 'tidemark-bench-'));
  const ask = child('streams-worker.mjs');
  try {
    const { miss, addedByMiss, addedByBoth, hits, plain } = await ask('measure', folder, 5);
    const rows = [
      ['Peak memory added by the miss', `${figure(addedByMiss)} MiB`],
      ['Peak memory added by the miss and a hit', `${figure(addedByBoth)} MiB`],
      ['The miss, synced to disk', `${figure(miss)} MiB/s`],
      ['A hit', `${figure(median(hits))} MiB/s`],
      ['A hit against plain `createReadStream`', `${(median(hits) / median(plain)).toFixed(2)}×`],
    ];
    return { text: table(['Measure', 'Result'], rows) };
  } finally {
    await ask.end();
    rmSync(folder, { recursive: true });
  }
}
