// The high parts of a bit-split GPT-2: the lookup kernel, beside dequantizing them and multiplying.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { median } from '../dist/common/numbers.js';
import { gaussianMatrix } from '../dist/eval/kernel-cases.js';
import { splitShape } from '../dist/formats/bit-split/storage.js';
import { allocateLayer, type PackedLayer } from '../dist/formats/packed-layer.js';
import { SPLITS } from '../dist/formats/settings.js';
import { quantize } from '../dist/index.js';
import { openModel } from '../dist/models/open.js';
import { type Engine, withEngine } from '../dist/native/engine.js';
import { type Scope, withScope } from '../dist/native/memory.js';
import type { Operation } from '../dist/native/operations.js';
import { rowsOfMatrix } from '../dist/runtime/float-weights.js';
import { wholeGraph } from '../dist/runtime/graph.js';
import {
  type LoadedLayer,
  loadFloatLayer,
  loadPackedLayer,
  residentBytes,
} from '../dist/runtime/loaded-layer.js';
import { packedLayout, readPackedLayer } from '../dist/runtime/tensors.js';
import { interleave, planTimer, slot } from './comparison.js';

const KINDS = ['attn.c_attn', 'attn.c_proj', 'mlp.c_fc', 'mlp.c_proj'];
const TOKENS = [1, 2, 8];

/** The stored channels alone: as narrow integers that the float-input kernel unpacks in registers, and as FP32. */
async function denseForms(
  engine: Engine,
  scope: Scope,
  { layout, parts }: PackedLayer,
): Promise<LoadedLayer[]> {
  const { outputs, highChannels: inputs = 0 } = layout;
  const bits = splitShape(layout.split!).digitBits;
  const zero = 2 ** (bits - 1);
  const values = scope.matrix(outputs, inputs);
  const codes = Float32Array.from({ length: 2 * zero }, (_, digit) =>
    digit < zero ? zero + digit : 2 * zero - digit,
  );
  await engine.run('unpackRows', { bytes: parts.high_digits!, bits, table: scope.vector(codes), values });
  const plain = { smoothing: false, hadamard: false, activations: 'float' } as const;
  const packed = allocateLayer(
    scope,
    { format: 'dual-grained', bits, groupSize: inputs, outputs, inputs, ...plain },
    0,
  );
  await engine.run('packRows', { values, bits, bytes: packed.parts.codes! });
  packed.parts.groups!.write(new Uint8Array(outputs).fill(zero));
  packed.parts.row_scales = parts.row_scales!;
  return [
    await loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(packed.layout))),
    await loadFloatLayer(
      engine,
      rowsOfMatrix(engine, values),
      scope.bytes(residentBytes({ outputs, inputs })),
    ),
  ];
}

/** One kind of layer, through all the decoder layers in turn. */
function compareKind(engine: Engine, folder: string, kind: string, rounds: number): Promise<string[]> {
  return withScope(async (scope) => {
    const model = await openModel(folder);
    const layers = wholeGraph(model.architecture)
      .graph.layers()
      .filter(({ name }) => name.endsWith(kind));
    const { outputs, inputs } = layers[0]!;
    const output = slot(1, outputs);
    const plans: Operation[][] = [[], [], []];
    let [highWeights, highChannels] = [0, 0];
    for (const layer of layers) {
      const packed = await readPackedLayer(
        scope,
        model.checkpoint,
        layer,
        packedLayout(model, layer)!,
        model.manifest!.seed,
      );
      highWeights += packed.layout.highWeights! / (outputs * inputs * layers.length);
      highChannels += packed.layout.highChannels! / (inputs * layers.length);
      const { planes } = await loadPackedLayer(
        engine,
        scope,
        packed,
        scope.bytes(residentBytes(packed.layout)),
      );
      plans[0]!.push({ kind: 'lookup', input: slot(0, inputs), planes: planes!, output });
      for (const [index, { weights }] of (await denseForms(engine, scope, packed)).entries()) {
        const projections = [{ weights, accumulate: true, output }];
        plans[1 + index]!.push({
          kind: 'linear',
          input: slot(0, weights.columns),
          integerInput: false,
          projections,
        });
      }
    }
    const ratios: string[] = [];
    for (const rows of TOKENS) {
      const ports = [await gaussianMatrix(engine, scope, rows, inputs), scope.spreadMatrix(rows, outputs)];
      const timers = plans.map((plan) => planTimer(engine, scope, plan, { rows, ports }, 20));
      const [lookup, ...peers] = (await interleave(rounds, timers)).map(median);
      ratios.push(
        `${((1e6 * lookup!) / layers.length).toFixed(1)} us, ${(Math.min(...peers) / lookup!).toFixed(1)}x`,
      );
    }
    return [kind, ...[highWeights, highChannels].map((part) => `${(100 * part).toFixed(1)}%`), ...ratios];
  });
}

export async function compareLookups(threads: number, rounds: number): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
  try {
    const rows = [['split', 'layer', 'weights', 'channels', ...TOKENS.map((tokens) => `${tokens} tokens`)]];
    for (const split of SPLITS) {
      const { output } = await quantize({
        model: 'openai-community/gpt2',
        output: join(folder, split),
        recipe: { extends: 'zipper', weights: { split } },
        calibration: join(import.meta.dirname, '../examples/sample.txt'),
        threads,
      });
      for (const kind of KINDS)
        rows.push([
          split,
          ...(await withEngine({ threads }, (engine) => compareKind(engine, output, kind, rounds))),
        ]);
    }
    return `The lookup kernel on GPT-2's high parts, and its speed over the faster way to multiply them\n${table(rows, 2)}`;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
