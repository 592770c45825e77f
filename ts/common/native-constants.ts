// Written by `npm run build` from lib/core/constants.h and formats.h. Change those, not this.

/** The rows of weights that are interleaved. */
export const PANEL_ROWS = 32;

/** Threads take rows in strips. Weights are padded to whole strips, and float weights may be loaded in pieces of them. */
export const STRIP_ROWS = 64;

/** The columns whose codes are packed together. Groups with a zero point are whole chunks. */
export const CHUNK_COLUMNS = 32;

/** Groups without a zero point are a multiple of this many columns. */
export const SHORTEST_GROUP = 8;

/** 128 * 127 times this stays below 2^31, so a whole row accumulates in 32 bits. */
export const LONGEST_ROW = 131072;

/** The columns that a product with block weights takes at a time. Their spans divide it. */
export const SLAB_COLUMNS = 256;

/** Of a weight whose level is looked up. Registers hold no larger table. */
export const MOST_LEVEL_BITS = 6;

/** Of minifloat weights. With more, a product of two levels could leave the range of a float. */
export const MOST_EXPONENT_BITS = 5;

/** A trellis's levels are sums of two entries, less this. */
export const TRELLIS_ZERO = 64;

/** Of a trellis's outer table. Codes of fewer than 5 bits use only the first. */
export const TRELLIS_OUTER_ENTRIES = 32;

/** Of its inner table. */
export const TRELLIS_INNER_ENTRIES = 16;

/** Of a trellis's codes. More would need finer levels than 7 bits hold. */
export const MOST_TRELLIS_BITS = 5;

/** The most steps past a span that a trellis search looks at. */
export const TRELLIS_LOOKAHEAD = 6;

/** The positions in a page of the KV cache. */
export const PAGE_TOKENS = 32;

/** The dimensions of an attention head. */
export const LARGEST_HEAD = 1024;

/** The pixels along one side of what a model reads. */
export const LARGEST_PICTURE = 1024;

/** Of one mixture. */
export const MOST_EXPERTS = 1024;

/** Of a convolution along the tokens. */
export const MOST_TAPS = 16;

/** The most channels that are rounded with feedback, or factored or solved at once. */
export const LONGEST_SPAN = 256;

/** A float product packs this much of both operands' depth at a time. That outweighs reading and writing the output,
 * and a block's rows and one panel stay in the second-level cache. */
export const PACKED_DEPTH = 512;

/** The low bits of a float that its bin in a histogram ignores. */
export const HISTOGRAM_SHIFT = 13;

/** The largest order of a Paley matrix that is given whole. */
export const LARGEST_PALEY_MATRIX = 256;

/** Of a vector on a pyramid. */
export const MOST_PYRAMID_ENTRIES = 1024;

/** The sum of that vector's magnitudes. */
export const MOST_PULSES = 65535;

/** Of one engine. */
export const MOST_POOL_THREADS = 1024;

/** The forms in which kernels take weights. */
export type KernelFormat = 'float' | 'half' | 'bfloat16' | 'dual-grained' | 'integer' | 'dual-precision' | 'minifloat' | 'codebook' | 'trellis' | 'blocks';

/** Those that have a kernel for INT8 inputs. */
export const INTEGER_FORMATS: readonly KernelFormat[] = ['dual-grained', 'integer', 'codebook', 'trellis', 'blocks'];
