// Times transformers.js on its 8-bit MiniLM. Reads { texts, threads, batch, sorted, cache } per line, and
// answers with texts a second.
import { createInterface } from 'node:readline';
import { pipeline } from '@huggingface/transformers';

let extract;

for await (const line of createInterface({ input: process.stdin })) {
  const { texts, threads, batch, sorted, cache } = JSON.parse(line);
  const session_options = { intraOpNumThreads: threads, extra: { session: { force_spinning_stop: '1' } } };
  extract ??= await pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', {
    dtype: 'q8',
    cache_dir: cache,
    session_options,
  });
  const start = performance.now();
  // Texts of like length need less padding.
  if (sorted) texts.sort((a, b) => a.length - b.length);
  for (let first = 0; first < texts.length; first += batch) {
    await extract(texts.slice(first, first + batch), { pooling: 'mean', normalize: true });
  }
  console.log((1000 * texts.length) / (performance.now() - start));
}
