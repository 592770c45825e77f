// How the KV cache holds keys and values. lib/core/kv_layout.h draws its pages.
import { checkChoice } from '../common/arguments.js';
import type { CacheStore } from '../native/operations.js';

const CACHE_BITS = { float32: 32, float16: 16, int8: 8, int4: 4, int3: 3 } as const;

export type CacheFormat = keyof typeof CACHE_BITS;

export const CACHE_FORMATS = Object.keys(CACHE_BITS) as CacheFormat[];

/** Near the least squared error for a head of 64 Gaussian values. */
const USUAL_CLIPS: Partial<Record<CacheFormat, number>> = { int4: 0.95, int3: 0.85 };

export const CACHED_OPERANDS = ['keys', 'values'] as const;

export type CacheClips = Record<(typeof CACHED_OPERANDS)[number], number>;

/** Of one attention module. An operand that is absent is held in FP32. */
export type CacheEncoding = Partial<Record<keyof CacheClips, CacheStore>>;

export function checkCacheFormat(format?: CacheFormat): void {
  if (format !== undefined) checkChoice('kvCache', format, CACHE_FORMATS);
}

export function isPackedStore(store?: CacheStore): boolean {
  return store !== undefined && store.bits <= 8;
}

export function isPackedCache(format: CacheFormat): boolean {
  return isPackedStore({ bits: CACHE_BITS[format] });
}

function usualClip(format: CacheFormat): number {
  return USUAL_CLIPS[format] ?? 1;
}

/** The narrowest format with at least these bits, or 3. */
export function cacheFormatOf(bits: number): CacheFormat {
  return CACHE_FORMATS.findLast((format) => CACHE_BITS[format] >= bits)!;
}

export function cacheEncoding(format: CacheFormat, clips?: CacheClips): Required<CacheEncoding> {
  const store = (clip = usualClip(format)): CacheStore => ({ bits: CACHE_BITS[format], clip });
  return { keys: store(clips?.keys), values: store(clips?.values) };
}

/** By the attention module's name. */
export function cacheEncodings(
  names: readonly string[],
  format: CacheFormat,
  clips?: Record<string, Parameters<typeof cacheEncoding>[1]>,
): Record<string, CacheEncoding> {
  return Object.fromEntries(names.map((name) => [name, cacheEncoding(format, clips?.[name])]));
}
