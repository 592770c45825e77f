// Runs under an emulator, or natively, and prints what each kind of kernel computed.
// Usage: workload.js OUTPUT FLOAT_MODEL...
import {
  decodeMinifloat,
  doctor,
  encodeMinifloat,
  evaluate,
  finetune,
  hadamardTransform,
  loadModel,
  matmul,
  quantize,
  quantizeTensor,
} from '../../dist/index.js';
import { Random } from '../../dist/common/random.js';

const [output, ...models] = process.argv.slice(2);
const { prompt, text } = JSON.parse(process.env.WORKLOAD);
const random = new Random(1);
// Whole numbers over a power of two are the same on every processor.
const tensor = (rows, columns) => ({
  data: Float32Array.from({ length: rows * columns }, () => (random.below(2001) - 1000) / 512),
  shape: [rows, columns],
});
const plain = ({ data, shape }) => ({ data: [...data], shape });
const results = { kernels: (await doctor()).kernels, products: [], extremes: [], logits: [], rotations: [] };

async function multiply(weights, activations) {
  const recipe = {
    weights,
    scales: { rule: weights.format === 'trellis' ? 'analytic' : 'min-max' },
    codebooks: { iterations: 2 },
    activations: { format: activations },
  };
  const [packed, x] = [await quantizeTensor(tensor(67, 172), recipe), tensor(55, 172)];
  const outputs = [];
  for (const tokens of [1, 2, 3, 4, 7, 8, 55]) {
    const some = { data: x.data.subarray(0, tokens * 172), shape: [tokens, 172] };
    outputs.push([...(await matmul(some, packed)).data]);
  }
  const name = `${JSON.stringify(weights)} ${activations}`;
  results.products.push({
    name,
    sameCodes: !['codebook', 'pyramid', 'trellis'].includes(weights.format),
    x: plain(x),
    weights: plain(packed.dequantize()),
    outputs,
  });
}

for (const format of ['dual-grained', 'integer']) {
  for (const bits of [2, 3, 4, 5, 6, 8]) {
    for (const activations of ['integer', 'float']) await multiply({ format, bits }, activations);
    if (bits !== 4 && bits !== 8) continue;
    const signs = { data: new Float32Array(2 * 131_072).fill(1).fill(-1, 131_072), shape: [2, 131_072] };
    const longest = await quantizeTensor(signs, {
      extends: 'rtn',
      weights: { format, bits, groupSize: 'row' },
      activations: { format: 'integer' },
    });
    const { data } = longest.dequantize();
    results.extremes.push({
      weights: [data[0], data.at(-1)],
      output: [...(await matmul(signs, longest)).data],
    });
  }
}
for (const weights of [
  { format: 'minifloat', groupSize: 'row' },
  { format: 'minifloat', bits: 8 },
  { format: 'levels', bits: 6, groupSize: 32 },
  { format: 'dual-precision' },
  { format: 'bit-split', groupSize: 'row', split: 'exact' },
]) {
  for (const activations of ['integer', 'float']) {
    const isExact = activations === 'integer' && weights.bits !== 8 && weights.format !== 'dual-precision';
    if (isExact || activations === 'float') await multiply(weights, activations);
  }
}
// Their searches sum floats, so the codes may differ between processors.
for (const weights of [
  { format: 'codebook', bits: 2, groupSize: 'row' },
  { format: 'codebook', bits: 3, groupSize: 16 },
  { format: 'codebook', bits: 4, groupSize: 'row' },
  { format: 'pyramid', bits: 3, groupSize: 8 },
  ...[2, 3, 4, 5].map((bits) => ({ format: 'trellis', bits })),
]) {
  await multiply(weights, 'integer');
}
for (const width of [1, 7, 32, 33, 172, 576, 4544])
  results.rotations.push([...(await hadamardTransform(tensor(1, width))).data]);

for (const width of [576, 1544])
  results.rotations.push([...(await hadamardTransform(tensor(1, width), { order: 'largest' })).data]);

results.minifloats = [];
for (const name of ['e2m1', 'e4m3', 'e5m2']) {
  const codes = await encodeMinifloat(
    tensor(1, 301).data.map((value) => value * value * value),
    name,
  );
  results.minifloats.push(...codes, ...(await decodeMinifloat(codes, name)));
}

async function firstToken(stream) {
  for await (const { token } of stream) return token;
}

for (const folder of models) {
  const model = await loadModel(folder);
  results.logits.push([...(await model.logits(prompt))]);
  results.sampled ??= await firstToken(model.generate([1], { temperature: 0.8, topP: 0.9, seed: 1 }));
  await model.dispose();
}

results.divergences = [];
for (const recipe of [
  'default',
  'dgq',
  {
    extends: 'gbs',
    transforms: { smoothing: 'none' },
    rotation: { stream: true },
    clipSearch: { method: 'none' },
    rounding: { method: 'nearest' },
    scales: { rule: 'min-max' },
    head: { transforms: { smoothing: 'none' } },
  },
]) {
  const made = await quantize({
    model: models[0],
    output: `${output}-${results.divergences.length}`,
    recipe,
    calibration: { text },
    samples: 2,
    seqLen: 64,
  });
  results.divergences.push(
    (await evaluate({ model: made.output, reference: models[0], text: { text } })).klDivergence,
  );
}
const trained = await finetune({
  model: models[0],
  output: `${output}-trained`,
  text: { text },
  steps: 2,
  seqLen: 21,
  learningRate: 1e-3,
});
results.losses = [...trained.losses, trained.finalLoss];
process.stdout.write(JSON.stringify(results));
