#include "cuda/kernels/rounding.cuh"

namespace lowbit::cuda {
namespace {

__global__ void encodeKernel(Minifloat format, bool saturate, Matrix values, std::uint8_t* codes, unsigned* hasNan) {
  const Index at = threadIndex();
  if (at >= values.columns) return;
  const float value = values.data[at];
  const int dropped = 23 - format.mantissaBits;
  const int rebiased = min(magnitudeBits(value), kExponentMask) - ((127 - format.bias()) << 23);
  const int normal = (rebiased + ((1 << (dropped - 1)) - 1) + ((rebiased >> dropped) & 1)) >> dropped;
  const float anchor = powerOfTwo(dropped + 1 - format.bias());
  const int subnormal = __float_as_int(fabsf(value) + anchor) - __float_as_int(anchor);
  const int ceiling = format.largestCode() + (saturate || format.specials == Specials::kNone ? 0 : 1);
  const bool isNan = magnitudeBits(value) > kExponentMask;
  const int code = isNan ? format.nanCode() : min(rebiased < (1 << 23) ? subnormal : normal, ceiling);
  codes[at] = code | ((__float_as_int(value) >> 31) & format.signBit());
  if (isNan) atomicOr(hasNan, 1);
}

__global__ void decodeKernel(Minifloat format, const std::uint8_t* codes, Matrix values, unsigned* isTooWide) {
  const Index at = threadIndex();
  if (at >= values.columns) return;
  const int code = codes[at];
  const int magnitude = code & (format.signBit() - 1);
  const int normal = (magnitude << (23 - format.mantissaBits)) + ((127 - format.bias()) << 23);
  const float subnormal = static_cast<float>(magnitude) * powerOfTwo(1 - format.bias() - format.mantissaBits);
  const bool isInfinity = format.specials == Specials::kIeee && magnitude == format.largestCode() + 1;
  const int bits = magnitude > format.largestCode()         ? (isInfinity ? kExponentMask : 0x7fc00000)
                   : magnitude < (1 << format.mantissaBits) ? __float_as_int(subnormal)
                                                            : normal;
  values.data[at] = __int_as_float(bits | (code != magnitude ? INT_MIN : 0));
  if (code >= 2 * format.signBit()) atomicOr(isTooWide, 1);
}

}  // namespace

bool encodeMinifloats(Gpu& gpu, const Minifloat& format, bool saturate, const Matrix& values, std::uint8_t* codes) {
  launch(encodeKernel, threadForEach(values.columns), format, saturate, values, codes, gpu.clearFlags());
  return gpu.awaitFlags() != 0;
}

bool decodeMinifloats(Gpu& gpu, const Minifloat& format, const std::uint8_t* codes, const Matrix& values) {
  launch(decodeKernel, threadForEach(values.columns), format, codes, values, gpu.clearFlags());
  return gpu.awaitFlags() == 0;
}

}  // namespace lowbit::cuda
