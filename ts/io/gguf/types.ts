// The types of a GGUF file's tensors that lowbit reads. cpu/ggml_blocks.cc draws their blocks.
export interface GgmlType {
  /** Of a code or a float. */
  bits: number;
  /** Of a block. */
  weights: number;
  bytes: number;
}

const TABLE: [name: string, bits: number, weights: number, bytes: number][] = [
  ['F32', 32, 1, 4],
  ['F16', 16, 1, 2],
  ['BF16', 16, 1, 2],
  ['Q4_0', 4, 32, 18],
  ['Q4_1', 4, 32, 20],
  ['Q5_0', 5, 32, 22],
  ['Q5_1', 5, 32, 24],
  ['Q8_0', 8, 32, 34],
  ['Q2_K', 2, 256, 84],
  ['Q3_K', 3, 256, 110],
  ['Q4_K', 4, 256, 144],
  ['Q5_K', 5, 256, 176],
  ['Q6_K', 6, 256, 210],
  ['IQ4_NL', 4, 32, 18],
  ['IQ4_XS', 4, 256, 136],
  ['MXFP4', 4, 32, 17],
];

export const GGML_TYPES: ReadonlyMap<string, GgmlType> = new Map(
  TABLE.map(([name, bits, weights, bytes]) => [name, { bits, weights, bytes }]),
);
