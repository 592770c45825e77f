// Integer checkpoints of llmcompressor. Words are of 32 bits, filled from the lowest.
//
//                        pack-quantized                                  int-quantized
//   codes                weight_packed [outputs, inputs in words]        weight [outputs, inputs], signed bytes
//   weight_zero_point    [outputs in words, groups]                      [outputs, groups], signed bytes
//   weight_scale         [outputs, groups], or one for the layer         the same
//   weight_g_idx         [inputs]                                        the same
import { z } from 'zod';
import { LowbitError } from '../../common/errors.js';
import type { TensorStore } from '../../io/tensor-store.js';
import { sharedEngine } from '../../native/engine.js';
import { withScope } from '../../native/memory.js';
import type { TensorInfo } from '../../io/safetensors.js';
import type { Layer } from '../../runtime/graph.js';
import { findTensor, FLOAT_TYPES, readVector } from '../../runtime/tensors.js';
import { type GroupedLayer, groupSizeOf, type StoredField, wordsFor } from './layer.js';
import type { Method } from './method.js';

const format = z.enum(['pack-quantized', 'int-quantized', 'naive-quantized', 'mixed-precision']).nullish();
const nothing = z.strictObject({}).nullish();

const scheme = z.object({
  format,
  weights: z.object({
    type: z.literal('int').default('int'),
    num_bits: z.literal([2, 4, 8]),
    symmetric: z.boolean().default(true),
    strategy: z.enum(['tensor', 'channel', 'group']).nullish(),
    group_size: z.int().nullish(),
  }),
  input_activations: z
    .object({
      type: z.literal('int').default('int'),
      num_bits: z.literal(8),
      symmetric: z.literal(true).default(true),
      strategy: z.enum(['tensor', 'token']).nullish(),
      dynamic: z.boolean().default(false),
    })
    .refine(
      ({ strategy, dynamic }) => dynamic === (strategy === 'token'),
      'expected a scale for each token, or a static one',
    )
    .nullish(),
  output_activations: nothing,
});

type Scheme = z.infer<typeof scheme>;

const schema = z.object({
  format,
  config_groups: z
    .record(z.string(), scheme)
    .transform(Object.values<Scheme>)
    .refine(
      (all) => new Set(all.map((own) => own.input_activations?.dynamic)).size === 1,
      'expected groups that all treat their inputs alike',
    ),
  kv_cache_scheme: nothing,
  transform_config: nothing,
  sparsity_config: z.object({ format: z.literal('dense').optional() }).nullish(),
});

async function staticScale(checkpoint: TensorStore, info: TensorInfo): Promise<{ scale: number }> {
  const engine = sharedEngine({ threads: 1, device: 'cpu' });
  const [scale] = await withScope(async (scope) =>
    (await readVector(engine, scope, checkpoint, { ...info, shape: [1] })).read(),
  );
  if (scale! > 0) return { scale: scale! };
  throw new LowbitError(
    'INVALID_CHECKPOINT',
    `${info.file}: expected "${info.name}" to be positive, found ${scale}.`,
  );
}

function layerOf(
  checkpoint: TensorStore,
  { name, outputs, inputs }: Layer,
  schemes: Scheme[],
): GroupedLayer | undefined {
  const stored = (part: string): TensorInfo | undefined => checkpoint.tensors.get(`${name}.${part}`);
  const find = (part: string, shape: readonly number[], ...dtypes: string[]): TensorInfo =>
    findTensor(checkpoint, `${name}.${part}`, shape, dtypes);
  const isSingle = (part: string): boolean => stored(part)?.shape.every((size) => size === 1) === true;
  const single = (part: string): readonly number[] => (isSingle(part) ? stored(part)!.shape : [1]);
  const packed = stored('weight_packed');
  if (!packed && stored('weight')?.dtype !== 'I8') return undefined;

  // The tensors' shapes tell which group's scheme a layer has, so its patterns of names need not be matched.
  const widths = schemes.map(({ weights }) => weights.num_bits);
  const bits = packed ? (widths.find((own) => wordsFor(inputs, own) === packed.shape[1]) ?? widths[0]!) : 8;
  const codes = packed
    ? find('weight_packed', [outputs, wordsFor(inputs, bits)], 'I32')
    : find('weight', [outputs, inputs], 'I8');
  const isOne = isSingle('weight_scale');
  const groupSize = groupSizeOf(
    inputs,
    stored('weight_scale')?.shape[1] ?? 1,
    schemes.map(({ weights }) => weights.group_size),
  );
  const groups = Math.ceil(inputs / groupSize);
  const rowByRow = (part: string, ...dtypes: string[]): StoredField => {
    const tensor = find(part, isOne ? single(part) : [outputs, groups], ...dtypes);
    return { tensor, lineBytes: isOne ? 0 : tensor.bytes / outputs };
  };
  const zeros = (): StoredField =>
    stored('weight_zero_point')?.dtype === 'I8' && bits === 8
      ? { ...rowByRow('weight_zero_point', 'I8'), addend: 128 }
      : {
          tensor: find('weight_zero_point', [wordsFor(outputs, bits), groups], 'I32'),
          linesAreColumns: true,
          lineBytes: 4,
          wordBytes: 4 * groups,
        };
  const activations = schemes[0]!.input_activations;
  const inputScale =
    activations?.dynamic === false ? find('input_scale', single('input_scale'), ...FLOAT_TYPES) : undefined;
  return {
    format: 'compressed-tensors',
    bits,
    groupSize,
    codes: { tensor: codes, lineBytes: codes.bytes / outputs, addend: packed ? 0 : 128 },
    scales: rowByRow('weight_scale', ...FLOAT_TYPES),
    zeros:
      stored('weight_zero_point') || schemes.every(({ weights }) => !weights.symmetric) ? zeros() : undefined,
    groups: stored('weight_g_idx') && find('weight_g_idx', [inputs], 'I32'),
    others: [stored('weight_shape'), stored('input_zero_point'), inputScale].filter(
      (info) => info !== undefined,
    ),
    scaling: async () => (inputScale ? staticScale(checkpoint, inputScale) : activations ? {} : undefined),
  };
}

export const compressedTensors: Method = {
  name: 'compressed-tensors',
  open(parse) {
    const { config_groups: schemes } = parse(schema);
    return (checkpoint, layer) => layerOf(checkpoint, layer, schemes);
  },
};
