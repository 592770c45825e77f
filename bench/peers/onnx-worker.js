// Times ONNX Runtime. Reads { path, threads, spin, tokens } per line, and answers with the seconds of one run.
import { createInterface } from 'node:readline';
import onnx from 'onnxruntime-node';

const SIZE = 4096;
const sessions = new Map();

for await (const line of createInterface({ input: process.stdin })) {
  const { path, threads, spin, tokens } = JSON.parse(line);
  const key = `${path} ${spin}`;
  if (!sessions.has(key)) {
    // Spinning stops with each run, so that it takes nothing from the next contender.
    const extra = { session: { intra_op: { allow_spinning: spin ? '1' : '0' }, force_spinning_stop: '1' } };
    sessions.set(
      key,
      await onnx.InferenceSession.create(path, {
        intraOpNumThreads: threads,
        graphOptimizationLevel: 'all',
        extra,
      }),
    );
  }
  const inputs = {
    x0: new onnx.Tensor(
      Float32Array.from({ length: tokens * SIZE }, (_, at) => Math.sin(at * at)),
      [tokens, SIZE],
    ),
  };
  await sessions.get(key).run(inputs);
  const start = performance.now();
  await sessions.get(key).run(inputs);
  console.log((performance.now() - start) / 1000);
}
