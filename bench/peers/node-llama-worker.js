// Times node-llama-cpp. Reads one request of bench/workload.ts per line, and answers each.
import { createInterface } from 'node:readline';
import { getLlama, LlamaLogLevel } from 'node-llama-cpp';
import { timeSequences } from '../workload.js';

// Without maxThreads 0, it would keep a core back.
const llama = await getLlama({ gpu: false, build: 'never', logLevel: LlamaLogLevel.disabled, maxThreads: 0 });
let loaded;

for await (const line of createInterface({ input: process.stdin })) {
  const { path, setting, threads, prompts, generate } = JSON.parse(line);
  const key = `${path} ${setting.mmap}`;
  if (loaded?.key !== key) {
    await loaded?.model.dispose();
    loaded = { key, model: await llama.loadModel({ modelPath: path, useMmap: setting.mmap }) };
  }
  const context = await loaded.model.createContext({
    sequences: prompts.length,
    contextSize: prompts[0].length + generate + 256,
    batchSize: setting.ubatch,
    flashAttention: setting.flashAttention,
    threads,
  });
  const sequences = prompts.map(() => context.getSequence());
  const start = (prompt, index) => sequences[index].evaluate(prompt, { temperature: 0, yieldEogToken: true });
  // A warm-up pass touches the working memory.
  await timeSequences(
    prompts.map((prompt) => prompt.slice(0, 512)),
    0,
    start,
  );
  await Promise.all(sequences.map((sequence) => sequence.clearHistory()));
  const rates = await timeSequences(prompts, generate, start);
  await context.dispose();
  console.log(JSON.stringify(rates));
}
process.exit(0);
