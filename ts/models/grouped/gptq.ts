// Checkpoints of AutoGPTQ, GPTQModel and AutoAWQ. Words are of 32 bits, filled from the lowest.
//
//              GPTQ                               AWQ
//   qweight    [inputs in words, outputs]         [inputs, outputs in words], each eight interleaved
//   qzeros     [groups, outputs in words]         the same, interleaved
//   scales     [groups, outputs]                  the same
//   g_idx      [inputs]
//
// The first version of GPTQ stores each zero less 1.
import { z } from 'zod';
import type { TensorStore } from '../../io/tensor-store.js';
import type { Layer } from '../../runtime/graph.js';
import { findTensor, FLOAT_TYPES } from '../../runtime/tensors.js';
import { type GroupedLayer, groupSizeOf, wordsFor } from './layer.js';
import type { Method } from './method.js';

const GPTQ_BITS = [2, 3, 4, 8] as const;

const version = z.enum(['gptq', 'gptq_v2']).nullish();
const gptqSchema = z.object({
  bits: z.literal(GPTQ_BITS),
  group_size: z.int().nullish(),
  desc_act: z.boolean().nullish(),
  checkpoint_format: version,
  format: version,
  is_marlin_format: z.literal(false).nullish(),
  rotation: z.null().optional(),
  adapter: z.null().optional(),
});

const gemm = z.string().toLowerCase().pipe(z.literal('gemm')).nullish();
const awqSchema = z.object({
  bits: z.literal(4).default(4),
  group_size: z.int().nullish(),
  version: gemm,
  format: gemm,
  zero_point: z.literal(true).default(true),
});

function groupsOf(
  checkpoint: TensorStore,
  { name, outputs, inputs }: Layer,
  bits: number,
  declared: number | null | undefined,
): Required<Pick<GroupedLayer, 'bits' | 'groupSize' | 'scales' | 'zeros'>> {
  const groupSize = groupSizeOf(inputs, checkpoint.tensors.get(`${name}.scales`)?.shape[0] ?? 1, [declared]);
  const groups = Math.ceil(inputs / groupSize);
  const scales = findTensor(checkpoint, `${name}.scales`, [groups, outputs], FLOAT_TYPES);
  const zeros = findTensor(checkpoint, `${name}.qzeros`, [groups, wordsFor(outputs, bits)], ['I32']);
  return {
    bits,
    groupSize,
    scales: { tensor: scales, linesAreColumns: true, lineBytes: scales.bytes / groups },
    zeros: { tensor: zeros, linesAreColumns: true, lineBytes: zeros.bytes / groups },
  };
}

export const gptq: Method = {
  name: 'GPTQ',
  open(parse) {
    const config = parse(gptqSchema);
    const addend = (config.checkpoint_format ?? config.format) === 'gptq_v2' ? 0 : 1;
    return (checkpoint, layer) => {
      const { name, outputs, inputs } = layer;
      const words = checkpoint.tensors.get(`${name}.qweight`)?.shape[0];
      if (words === undefined) return undefined;
      // The config may give some layers other bits.
      const bits = [config.bits, ...GPTQ_BITS].find((own) => wordsFor(inputs, own) === words) ?? config.bits;
      const tensor = findTensor(checkpoint, `${name}.qweight`, [wordsFor(inputs, bits), outputs], ['I32']);
      const own = groupsOf(checkpoint, layer, bits, config.group_size);
      const hasOrder = config.desc_act || checkpoint.tensors.has(`${name}.g_idx`);
      return {
        ...own,
        format: 'gptq',
        codes: { tensor, lineBytes: 4, wordBytes: 4 * outputs },
        zeros: { ...own.zeros, addend },
        groups: hasOrder ? findTensor(checkpoint, `${name}.g_idx`, [inputs], ['I32']) : undefined,
      };
    };
  },
};

export const awq: Method = {
  name: 'AWQ',
  open(parse) {
    const { bits, group_size: declared } = parse(awqSchema);
    return (checkpoint, layer) => {
      const { name, outputs, inputs } = layer;
      if (!checkpoint.tensors.has(`${name}.qweight`)) return undefined;
      const tensor = findTensor(checkpoint, `${name}.qweight`, [inputs, wordsFor(outputs, bits)], ['I32']);
      const own = groupsOf(checkpoint, layer, bits, declared);
      return {
        ...own,
        format: 'awq',
        codes: { tensor, linesAreColumns: true, lineBytes: tensor.bytes / inputs, interleaved: true },
        zeros: { ...own.zeros, interleaved: true },
      };
    };
  },
};
