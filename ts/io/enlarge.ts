// Enlarges an image as Pillow does, in which the models' references prepare theirs. sharp's result lies half a pixel
// of the source away from that.

export type Interpolation = 'bilinear' | 'bicubic';

/** The `count` pixels from `first`, of a line that grows from `from` pixels to `to`. */
export interface Stretch {
  from: number;
  to: number;
  first: number;
  count: number;
}

/** By the distance. The cubic is Catmull and Rom's. */
const KERNELS: Record<Interpolation, (x: number) => number> = {
  bilinear: (x) => Math.max(0, 1 - x),
  bicubic: (x) => (x < 1 ? 1 + x * x * (1.5 * x - 2.5) : x < 2 ? 2 - x * (4 - x * (2.5 - 0.5 * x)) : 0),
};

/** Of bytes laid out as [outer][from][inner]. */
function stretched(
  bytes: Uint8Array,
  { from, to, first, count }: Stretch,
  inner: number,
  interpolation: Interpolation,
): Uint8Array {
  const outer = bytes.length / from / inner;
  const result = new Uint8ClampedArray(outer * count * inner);
  for (let place = 0; place < count; place++) {
    const centre = ((first + place + 0.5) * from) / to - 0.5;
    const taps = [-1, 0, 1, 2]
      .map((step) => Math.floor(centre) + step)
      .filter((tap) => tap >= 0 && tap < from);
    const weights = taps.map((tap) => KERNELS[interpolation](Math.abs(tap - centre)));
    const total = weights.reduce((a, b) => a + b);
    for (let line = 0; line < outer; line++) {
      for (let at = 0; at < inner; at++) {
        let sum = 0;
        for (let tap = 0; tap < taps.length; tap++)
          sum += weights[tap]! * bytes[(line * from + taps[tap]!) * inner + at]!;
        result[(line * count + place) * inner + at] = Math.round(sum / total);
      }
    }
  }
  return new Uint8Array(result.buffer);
}

/** Of three bytes for each pixel. */
export function enlarged(
  bytes: Uint8Array,
  across: Stretch,
  down: Stretch,
  interpolation: Interpolation,
): Uint8Array {
  return stretched(stretched(bytes, across, 3, interpolation), down, 3 * across.count, interpolation);
}
