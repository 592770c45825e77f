// The bytes that one Llama decoder layer moves under `default` when all its passes are shared, counted from shapes.
export interface LayerShape {
  width: number;
  inner: number;
  keyWidth: number;
  tokens: number;
  /** Of a weight in the checkpoint. */
  floatBytes: number;
}

const PACKED_BYTES = 0.5;

export function trafficOf(
  { width, inner, keyWidth, tokens, floatBytes }: LayerShape,
  workers: number,
): { coordinator: number; workers: number } {
  const weights = 2 * width * (width + keyWidth) + 3 * width * inner;
  const writers = width * (width + inner);
  const states = 4 * tokens * width;
  const inputs = 4 * tokens * (3 * width + inner);
  const hessians = 2 * (3 * width ** 2 + inner ** 2);
  const drifts = 4 * writers;
  // Attention and the MLP each have three passes: in floats, up to the layer that is corrected, and packed.
  const passWeights = floatBytes * (weights + writers) + PACKED_BYTES * (2 * weights - writers);
  const passValues = 12 * states + 4 * tokens * (width + inner);
  const solves = (floatBytes + PACKED_BYTES) * weights + drifts;
  // The operands of the four Hessians and the two drifts.
  const operands = inputs + 4 * tokens * (3 * width + inner);
  const blocks = Math.ceil(Math.sqrt(2 * workers));
  return {
    // It also sends the two norms' outputs and the two differences from the float model.
    coordinator: passWeights + passValues + 4 * states + 2 * hessians + drifts + solves,
    workers: workers * (passWeights + hessians) + passValues + blocks * operands + hessians + drifts + solves,
  };
}
