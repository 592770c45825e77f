// The default 4096 x 4096 product against the machine's limits and ONNX Runtime's MatMulNBits.
import { join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { gaussianMatrix, KERNEL_FORMATS, KernelCase } from '../dist/eval/kernel-cases.js';
import { bytesPastCache, LimitProbe } from '../dist/eval/machine-limits.js';
import { median } from '../dist/common/numbers.js';
import { Engine } from '../dist/native/engine.js';
import { Scope } from '../dist/native/memory.js';
import { interleave, showRatio, showSamples, showSetting, tune } from './comparison.js';
import { PeerProcess } from './peer-process.js';
import { installNodePeers, onnxChain, PEERS } from './setup.js';
import type { Setting } from './workload.js';

const SIZE = 4096;
const AXES = [[32, 64, 128, 256].map((blockSize) => ({ blockSize })), [{ spin: true }, { spin: false }]];

export async function compareKernels(threads: number, rounds: number): Promise<string> {
  installNodePeers();
  const onnx = new PeerProcess<object, number>(process.execPath, join(PEERS, 'onnx-worker.js'));
  const [engine, scope] = [new Engine({ threads }), new Scope()];
  const kernel = await KernelCase.create(
    engine,
    scope,
    KERNEL_FORMATS[0]!,
    await gaussianMatrix(engine, scope, SIZE, SIZE),
    bytesPastCache(),
  );
  const rows = [
    [
      'tokens',
      'ONNX Runtime at its best',
      'lowbit µs',
      'ONNX Runtime µs',
      'ratio',
      'of bandwidth',
      'of INT8 peak',
      'GB/s',
      'GOPS',
    ],
  ];
  for (const tokens of [1, 8, 512]) {
    const products = tokens > 8 ? 4 : kernel.memory.size / kernel.weightBytes;
    const timeOnnx = async ({ blockSize, spin }: Setting): Promise<number> =>
      (1e6 *
        (await onnx.ask({ path: await onnxChain(blockSize as number, products), threads, spin, tokens }))) /
      products;
    const best = await tune(
      `onnx, ${tokens} tokens, ${threads} threads`,
      { spin: true },
      AXES,
      async (setting) => 1 / (await timeOnnx(setting)),
      5,
    );

    const [input, output] = [
      await gaussianMatrix(engine, scope, tokens, SIZE),
      scope.spreadMatrix(tokens, SIZE),
    ];
    const probe = new LimitProbe(engine, kernel.memory);
    const timeLowbit = async (): Promise<number> => {
      // As the peer does, it runs once before it is timed.
      await kernel.time(input, output, products);
      const seconds = await kernel.time(input, output, products);
      await probe.sample();
      return 1e6 * seconds;
    };
    const [ours, theirs] = (await interleave(2 * rounds + 1, [timeLowbit, () => timeOnnx(best)])) as [
      number[],
      number[],
    ];
    const { readBytesPerSecond, int8OpsPerSecond } = probe.limits();
    const share = (amount: number, limit: number): string =>
      `${((1e8 * amount) / median(ours) / limit).toFixed(0)}%`;
    rows.push([
      String(tokens),
      showSetting(best),
      showSamples(ours),
      showSamples(theirs),
      showRatio(theirs, ours),
      share(kernel.weightBytes, readBytesPerSecond),
      share(2 * tokens * SIZE * SIZE, int8OpsPerSecond),
      ...[readBytesPerSecond, int8OpsPerSecond].map((limit) => (limit / 1e9).toFixed(0)),
    ]);
  }
  onnx.close();
  await engine.close();
  scope.release();
  return `The 4096 x 4096 product on ${engine.instructionSet}, with the limits measured beside it\n${table(rows, 2)}`;
}
