// The file formats written a second time, from docs/file-format.md alone.
import { allocateLayer } from '../../ts/formats/packed-layer.js';
import { Random } from '../../ts/random.js';
import { scope } from './engines.js';

function bitRows(values: number[], perRow: number, bits: number) {
  const rowBytes = Math.ceil((perRow * bits) / 8);
  const bytes = new Uint8Array((values.length / perRow) * rowBytes);
  values.forEach((value, at) => {
    for (let bit = 0; bit < bits; bit++) {
      const place = (at % perRow) * bits + bit;
      bytes[Math.floor(at / perRow) * rowBytes + (place >> 3)] |= ((value >> bit) & 1) << (place & 7);
    }
  });
  return bytes;
}

/**
 * A layer of random codes and scales, and the weights that it stands for.
 * With `extreme`, every integer weight is the lowest that the format holds (-1) or the highest (1).
 */
export function randomLayer({
  format,
  bits,
  outputs,
  inputs,
  groupSize,
  activations = 'per-token',
  seed = 1,
  extreme = 0,
}) {
  const random = new Random(seed);
  const dual = format === 'dual-grained';
  const layout = {
    format,
    bits,
    outputs,
    inputs,
    groupSize: dual && bits === 8 ? inputs : groupSize,
    activations,
    smoothing: false,
    hadamard: false,
  };
  const groups = Math.ceil(inputs / layout.groupSize);
  const top = 2 ** bits - 1;
  const rowScales = Float32Array.from({ length: outputs }, () => 0.5 + random.uniform());
  const grids = Array.from({ length: outputs * groups }, () => {
    if (!dual)
      return {
        step: (128 + random.below(128)) / 256,
        zero: extreme ? (extreme < 0 ? top : 0) : random.below(top + 1),
      };
    return extreme || bits === 8
      ? { step: 256 >> bits, zero: (top + 1) / 2 }
      : { step: 1 + random.below(256 >> bits), zero: random.below(top + 1) };
  });
  const gridOf = (at: number) =>
    grids[Math.floor(at / inputs) * groups + Math.floor((at % inputs) / layout.groupSize)];
  const codes = Array.from({ length: outputs * inputs }, (_, at) => {
    const { step, zero } = gridOf(at);
    const code = extreme ? (extreme < 0 ? 0 : top) : random.below(top + 1);
    return dual
      ? Math.min(Math.max(code, zero - Math.floor(128 / step)), zero + Math.floor(127 / step))
      : code;
  });

  const packed = allocateLayer(scope, layout as any, 0);
  packed.parts.codes.write(bitRows(codes, inputs, bits));
  packed.parts.row_scales?.write(rowScales);
  packed.parts.groups?.write(Uint8Array.from(grids, ({ step, zero }) => ((step - 1) << bits) | zero));
  packed.parts.steps?.write(
    Uint16Array.from(grids, ({ step }) => new Uint32Array(Float32Array.of(step).buffer)[0] >>> 16),
  );
  packed.parts.zeros?.write(
    bitRows(
      grids.map(({ zero }) => zero),
      groups,
      bits,
    ),
  );
  const data = Float64Array.from(
    codes,
    (code, at) =>
      (code - gridOf(at).zero) * gridOf(at).step * (dual ? rowScales[Math.floor(at / inputs)] : 1),
  );
  return { packed, weights: { data, shape: [outputs, inputs] } };
}
