// FP32 arithmetic, a little FP64, and conversions from and to floats. An approximate instruction gives the host's
// result, which is within its documented error but need not have a GPU's bits.
#include <bit>
#include <cfenv>
#include <cmath>

#include "test/cuda/interpreter/instructions.h"
#include "test/cuda/interpreter/short_floats.h"

namespace ptx {
namespace {

float asFloat(Word bits) { return std::bit_cast<float>(static_cast<std::uint32_t>(bits)); }
Word bitsOf(float value) { return std::bit_cast<std::uint32_t>(value); }

// The modifiers that say how a result is rounded and limited.
class Rounding {
 public:
  explicit Rounding(Decoder& decoder) : flushes_(decoder.take("ftz")), saturates_(decoder.take("sat")) {
    const std::string mode = decoder.takeAny({"rn", "rz", "rm", "rp", "rni", "rzi", "rmi", "rpi"});
    toWhole_ = mode.size() == 3;
    mode_ = mode.empty() || mode[1] == 'n' ? FE_TONEAREST
            : mode[1] == 'z'               ? FE_TOWARDZERO
            : mode[1] == 'm'               ? FE_DOWNWARD
                                           : FE_UPWARD;
  }

  bool toWhole() const { return toWhole_; }
  bool isPlain() const { return mode_ == FE_TONEAREST && !flushes_ && !saturates_ && !toWhole_; }
  float input(Word bits) const { return flushed(asFloat(bits)); }

  template <class Compute>
  float result(Compute compute) const {
    if (mode_ != FE_TONEAREST) std::fesetround(mode_);
    const volatile float computed = compute();
    if (mode_ != FE_TONEAREST) std::fesetround(FE_TONEAREST);
    const float value = flushed(computed);
    return saturates_ ? (value > 0 ? std::min(value, 1.0F) : 0) : value;
  }

 private:
  float flushed(float value) const {
    return flushes_ && std::fpclassify(value) == FP_SUBNORMAL ? std::copysign(0.0F, value) : value;
  }

  bool flushes_;
  bool saturates_;
  bool toWhole_ = false;
  int mode_ = FE_TONEAREST;
};

// It saturates, and NaN becomes zero.
Word toInteger(Type type, float whole) {
  const int magnitudeBits = type.kind == 's' ? type.bits - 1 : type.bits;
  const long double limit = std::ldexp(1.0L, magnitudeBits);
  const long double bounded =
      std::clamp<long double>(std::isnan(whole) ? 0 : whole, type.kind == 's' ? -limit : 0, limit - 1);
  return static_cast<Word>(static_cast<__int128>(bounded));
}

Instruction decodeConversion(Decoder& decoder) {
  const Rounding rounding(decoder);
  if (const std::string pair = decoder.takeAny({"f16x2", "bf16x2", "e4m3x2"}); !pair.empty()) {
    const ShortFloat format = shortFloatNamed(pair);
    if (!rounding.isPlain() || !decoder.take("f32") || decoder.take("satfinite") == format.hasInfinity)
      Decoder::reject();
    return decoder.compute<2>([=](Word high, Word low) {
      return format.nearest(asFloat(high)) << format.bits | format.nearest(asFloat(low));
    });
  }
  const std::string first =
      decoder.takeAny({"f16", "bf16", "f32", "u8", "u16", "u32", "u64", "s8", "s16", "s32", "s64"});
  if (first == "f16" || first == "bf16") {
    if (!rounding.isPlain() || !decoder.take("f32")) Decoder::reject();
    return decoder.compute<1>([format = shortFloatNamed(first)](Word a) { return format.nearest(asFloat(a)); });
  }
  if (first == "f32" && rounding.isPlain() && decoder.take("f16"))
    return decoder.compute<1>([format = shortFloatNamed("f16")](Word a) { return bitsOf(format.valueOf(a)); });
  if (decoder.take("f32")) {
    const auto value = [=](Word a) {
      return rounding.result(
          [&] { return rounding.toWhole() ? std::nearbyint(rounding.input(a)) : rounding.input(a); });
    };
    if (first == "f32") return decoder.compute<1>([=](Word a) { return bitsOf(value(a)); });
    if (first.empty() || !rounding.toWhole()) Decoder::reject();
    return decoder.compute<1>(
        [=, type = Type{first[0], std::stoi(first.substr(1))}](Word a) { return toInteger(type, value(a)); });
  }
  const Type from = decoder.takeType();
  if (first != "f32" || from.isFloat()) Decoder::reject();
  return decoder.compute<1>([=](Word a) {
    const Word whole = from.extended(a);
    return bitsOf(rounding.result([&] {
      return from.kind == 's' ? static_cast<float>(static_cast<std::int64_t>(whole)) : static_cast<float>(whole);
    }));
  });
}

// A relation that ends in `u` also holds where either side is NaN.
Instruction decodeComparison(Decoder& decoder, const Rounding& rounding) {
  const std::string relation =
      decoder.expect({"eq", "ne", "lt", "le", "gt", "ge", "equ", "neu", "ltu", "leu", "gtu", "geu", "num", "nan"});
  const std::string stem = relation.substr(0, 2);
  const bool unequal = stem == "ne" || stem == "nu";
  const bool ifLess = stem[0] == 'l' || unequal;
  const bool ifGreater = stem[0] == 'g' || unequal;
  const bool ifEqual = stem == "eq" || stem == "le" || stem == "ge" || stem == "nu";
  const bool ifNan = relation.size() == 3 && stem != "nu";
  return decoder.compute<2>([=](Word a, Word b) {
    const std::partial_ordering order = rounding.input(a) <=> rounding.input(b);
    return order < 0 ? ifLess : order > 0 ? ifGreater : order == 0 ? ifEqual : ifNan;
  });
}

}  // namespace

Instruction decodeDouble(Decoder& decoder) {
  if (!decoder.has("f64")) return {};
  const auto value = [](Word bits) { return std::bit_cast<double>(bits); };
  const auto bits = [](double number) { return std::bit_cast<Word>(number); };
  decoder.take("rn");
  const bool givesFloat = decoder.expect({"f64", "f32"}) == "f32";
  if (decoder.name() == "add") return decoder.compute<2>([=](Word a, Word b) { return bits(value(a) + value(b)); });
  if (decoder.name() == "sub") return decoder.compute<2>([=](Word a, Word b) { return bits(value(a) - value(b)); });
  if (decoder.name() == "mul") return decoder.compute<2>([=](Word a, Word b) { return bits(value(a) * value(b)); });
  if (decoder.name() == "div") return decoder.compute<2>([=](Word a, Word b) { return bits(value(a) / value(b)); });
  if (decoder.name() == "sqrt") return decoder.compute<1>([=](Word a) { return bits(std::sqrt(value(a))); });
  if (decoder.name() != "cvt") Decoder::reject();
  const std::string from = givesFloat ? decoder.expect({"f64"}) : decoder.expect({"f32", "s32"});
  if (givesFloat) return decoder.compute<1>([=](Word a) { return bitsOf(static_cast<float>(value(a))); });
  if (from == "f32") return decoder.compute<1>([=](Word a) { return bits(asFloat(a)); });
  return decoder.compute<1>([=](Word a) { return bits(static_cast<std::int32_t>(a)); });
}

Instruction decodeFloat(Decoder& decoder) {
  if (!decoder.has("f32")) return {};
  const std::string& name = decoder.name();
  if (name == "cvt") return decodeConversion(decoder);
  decoder.take("f32");
  const Rounding rounding(decoder);
  if (name == "setp") return decodeComparison(decoder, rounding);
  decoder.takeAny({"approx", "full"});
  if (rounding.isPlain()) {
    // Most of a kernel's time goes into these.
    if (name == "add") return decoder.compute<2>([](Word a, Word b) { return bitsOf(asFloat(a) + asFloat(b)); });
    if (name == "mul") return decoder.compute<2>([](Word a, Word b) { return bitsOf(asFloat(a) * asFloat(b)); });
    if (name == "fma")
      return decoder.compute<3>(
          [](Word a, Word b, Word c) { return bitsOf(std::fma(asFloat(a), asFloat(b), asFloat(c))); });
  }
  const auto rounded = [&](auto function) {
    return [=](auto... bits) { return bitsOf(rounding.result([&] { return function(rounding.input(bits)...); })); };
  };
  static const std::map<std::string, float (*)(float)> kUnary = {{"abs", [](float a) { return std::abs(a); }},
                                                                 {"neg", [](float a) { return -a; }},
                                                                 {"rcp", [](float a) { return 1 / a; }},
                                                                 {"sqrt", [](float a) { return std::sqrt(a); }},
                                                                 {"rsqrt", [](float a) { return 1 / std::sqrt(a); }},
                                                                 {"ex2", [](float a) { return std::exp2(a); }},
                                                                 {"lg2", [](float a) { return std::log2(a); }}};
  static const std::map<std::string, float (*)(float, float)> kBinary = {
      {"add", [](float a, float b) { return a + b; }},
      {"sub", [](float a, float b) { return a - b; }},
      {"mul", [](float a, float b) { return a * b; }},
      {"div", [](float a, float b) { return a / b; }},
      {"min", [](float a, float b) { return std::fmin(a, b); }},
      {"max", [](float a, float b) { return std::fmax(a, b); }},
      {"copysign", [](float sign, float magnitude) { return std::copysign(magnitude, sign); }}};
  if (kUnary.contains(name)) return decoder.compute<1>(rounded(kUnary.at(name)));
  if (kBinary.contains(name)) return decoder.compute<2>(rounded(kBinary.at(name)));
  if (name == "fma") return decoder.compute<3>(rounded([](float a, float b, float c) { return std::fma(a, b, c); }));
  Decoder::reject();
}

}  // namespace ptx
