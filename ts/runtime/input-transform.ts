import { createHash } from 'node:crypto';
import { dividesAsOrder, uploadPaley } from '../codecs/hadamard.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { Transform } from '../native/operations.js';
import { Random } from '../common/random.js';

/** x -> R (x / smoothing), where the rotation R is a Hadamard transform with seeded signs. */
export interface InputTransform {
  width: number;
  smoothing?: Float32Array;
  hadamard: boolean;
  /** Of one matrix that is repeated along the width. */
  hadamardOrder?: number;
  seed: number;
}

/** Mixes every channel with every other: by one Hadamard matrix, where the width has one. */
export function wholeRotation(width: number, seed: number): InputTransform {
  return { width, hadamard: true, hadamardOrder: dividesAsOrder(width, width) ? width : undefined, seed };
}

/** Equal for equal transforms of one width. */
export function transformKey({ smoothing, hadamard, hadamardOrder, seed }: InputTransform): string {
  return `${hadamard && seed} ${hadamardOrder} ${smoothing && createHash('sha256').update(smoothing).digest('hex')}`;
}

/**
 * Without an order, a width takes two overlapping transforms of the largest power of two that fits: one
 * on the first channels, then one on the last, each after its own signs. Both are orthogonal.
 */
function signedScales(
  width: number,
  seed: number,
  repeated?: number,
): { first: Float32Array; second?: Float32Array } {
  const order = repeated ?? 2 ** Math.floor(Math.log2(width));
  const covered = repeated ? width : order;
  const random = new Random(seed, width);
  const signed = (size: number): number => (random.word() & 1 ? -size : size);
  const first = Float32Array.from({ length: width }, (_, channel) =>
    signed(channel < covered ? order ** -0.5 : 1),
  );
  return {
    first,
    second: covered < width ? Float32Array.from({ length: order }, () => signed(order ** -0.5)) : undefined,
  };
}

/**
 * The transform for activations, or its counterpart for weight rows, w -> R (w * smoothing), which keeps
 * every product w . x. The activations' transform, run in reverse, undoes the weights'.
 */
export function uploadTransform(
  scope: Scope,
  { width, smoothing, hadamard, hadamardOrder: order, seed }: InputTransform,
  side: 'activations' | 'weights',
): Transform | undefined {
  if (!smoothing && !hadamard) return undefined;
  const { first, second } = hadamard
    ? signedScales(width, seed, order)
    : { first: new Float32Array(width).fill(1) };
  smoothing?.forEach((factor, channel) => (first[channel]! *= side === 'weights' ? factor : 1 / factor));
  const secondSigns: Matrix | undefined = second && scope.vector(second);
  return {
    scales: scope.vector(first),
    hadamard,
    secondSigns,
    order,
    paley: order ? uploadPaley(scope, order) : undefined,
  };
}
