// Floats of 2 to 8 bits. lib/core/minifloat.h gives their layout.
import { types } from 'node:util';
import { checkOptions, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { ENGINE_OPTIONS, type EngineOptions, sharedEngine } from '../native/engine.js';
import type { Minifloat } from '../native/jobs.js';
import { withScope } from '../native/memory.js';
import { checkLength, checkNumbers, type Numbers } from '../common/tensor.js';

/**
 * `eXmY` has X exponent bits and Y mantissa bits. `e4m3` and `e5m2` are the two standard 8-bit formats, and in
 * the others every code is a number. `-ieee` keeps the last exponent for infinity and NaN; `-finite` keeps nothing.
 */
export type MinifloatName = `e${number}m${number}${'' | '-ieee' | '-finite'}`;

export function parseMinifloat(name: unknown): Minifloat {
  const [, exponent, mantissa, suffix] =
    /^e([1-7])m([0-6])(-ieee|-finite)?$/.exec(typeof name === 'string' ? name : '') ?? [];
  const [exponentBits, mantissaBits] = [Number(exponent), Number(mantissa)];
  const specials = name === 'e4m3' ? 'nan' : name === 'e5m2' || suffix === '-ieee' ? 'ieee' : 'none';
  const hasRoomForSpecials = specials !== 'ieee' || (exponentBits > 1 && mantissaBits > 0);
  if (exponentBits + mantissaBits <= 7 && hasRoomForSpecials) return { exponentBits, mantissaBits, specials };
  throw invalidArgument(
    'the format',
    'a minifloat of up to 8 bits, such as "e2m1", "e4m3" or "e4m3-ieee"',
    name,
  );
}

/** The finite values from zero up, in the order of their codes. */
export function minifloatMagnitudes({ exponentBits, mantissaBits, specials }: Minifloat): number[] {
  const perExponent = 2 ** mantissaBits;
  const length = 2 ** exponentBits * perExponent - { none: 0, nan: 1, ieee: perExponent }[specials];
  return Array.from({ length }, (_, code) => {
    const exponent = Math.floor(code / perExponent);
    const significand = (code % perExponent) / perExponent + Math.min(exponent, 1);
    return significand * 2 ** (Math.max(exponent, 1) - (2 ** (exponentBits - 1) - 1));
  });
}

export interface MinifloatOptions extends EngineOptions {
  /** Defaults to true. Otherwise what is too large becomes infinity or NaN, in formats that have them. */
  saturate?: boolean;
}

/** One code in each byte. Values are taken as FP32, and ties go to the even code. */
export function encodeMinifloat(
  values: Numbers,
  name: MinifloatName,
  options: MinifloatOptions = {},
): Promise<Uint8Array> {
  return withScope(async (scope) => {
    checkOptions(options, [...ENGINE_OPTIONS, 'saturate']);
    const format = parseMinifloat(name);
    const { length } = checkNumbers('the values', values);
    if (length === 0) return new Uint8Array(0);
    const floats = values instanceof Float32Array ? values : Float32Array.from(values);
    const [input, codes] = [scope.vector(floats), scope.bytes(length)];
    const [nans] = await sharedEngine(options).run('encodeMinifloats', {
      format,
      saturate: options.saturate ?? true,
      values: input,
      codes,
    });
    if (nans && format.specials === 'none') {
      throw new LowbitError('NOT_FINITE', `The tensor "values" holds NaN, for which ${name} has no code.`);
    }
    return codes.read(new Uint8Array(length));
  });
}

export function decodeMinifloat(
  codes: Uint8Array,
  name: MinifloatName,
  options: EngineOptions = {},
): Promise<Float32Array> {
  return withScope(async (scope) => {
    checkOptions(options, ENGINE_OPTIONS);
    const format = parseMinifloat(name);
    if (!types.isUint8Array(codes)) throw invalidArgument('the codes', 'a Uint8Array', codes);
    if (codes.length === 0) return new Float32Array(0);
    const [input, values] = [
      scope.bytes(codes.length),
      scope.matrix(1, checkLength('the codes', codes.length)),
    ];
    input.write(codes);
    await sharedEngine(options).run('decodeMinifloats', { format, codes: input, values });
    return values.read();
  });
}
