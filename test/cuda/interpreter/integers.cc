// Integer arithmetic, carries, bits and comparisons. Results may have any bits above their type's.
#include <bit>

#include "test/cuda/interpreter/instructions.h"

namespace ptx {
namespace {

using Wide = unsigned __int128;

Wide widened(Type type, Word value) {
  return type.kind == 's' ? static_cast<Wide>(static_cast<std::int64_t>(type.extended(value))) : type.truncated(value);
}

// add, sub, mul and mad, and their forms that read or write the carry.
Instruction decodeSum(Decoder& decoder) {
  const std::string& name = decoder.name();
  const bool multiplies = name[0] == 'm';
  const bool subtracts = name[0] == 's';
  const bool readsCarry = name.size() == 4;
  const bool writesCarry = decoder.take("cc");
  const std::string part = multiplies ? decoder.expect({"lo", "hi", "wide"}) : "";
  const Type type = decoder.takeType();
  if (!readsCarry && !writesCarry && part != "hi") {
    if (!multiplies) return subtracts ? decoder.compute<2>(std::minus<Word>()) : decoder.compute<2>(std::plus<Word>());
    const auto times = [=](Word a, Word b) { return type.extended(a) * type.extended(b); };
    return name == "mul" ? decoder.compute<2>(times)
                         : decoder.compute<3>([=](Word a, Word b, Word c) { return times(a, b) + c; });
  }
  const Type result{'u', part == "wide" ? 2 * type.bits : type.bits};
  const int shift = part == "hi" ? type.bits : 0;
  const Term addend = name == "mul" ? Term{} : decoder.term(multiplies ? 3 : 2);
  return {[=, to = decoder.term(0), a = decoder.term(1), b = decoder.term(2)](Thread& thread) {
    const Word first =
        multiplies ? widened(type, thread.get(a)) * widened(type, thread.get(b)) >> shift : thread.get(a);
    const Wide second = Wide{result.truncated(thread.get(addend))} + (readsCarry && thread.carry ? 1 : 0);
    const Wide sum = subtracts ? result.truncated(first) - second : result.truncated(first) + second;
    if (writesCarry) thread.carry = (sum >> result.bits) != 0;
    thread.set(to, sum);
  }};
}

Instruction decodeDivision(Decoder& decoder) {
  const Type type = decoder.takeType();
  return decoder.compute<2>([type, remainder = decoder.name() == "rem"](Word a, Word b) -> Word {
    // The result is unspecified, and a compiler may compute one that it then discards.
    if (type.truncated(b) == 0) return kPoison;
    const auto dividend = static_cast<__int128>(widened(type, a));
    const auto divisor = static_cast<__int128>(widened(type, b));
    return remainder ? dividend % divisor : dividend / divisor;
  });
}

Instruction decodeComparison(Decoder& decoder) {
  const std::string relation = decoder.expect({"eq", "ne", "lt", "le", "gt", "ge"});
  const bool ifLess = relation[0] == 'l' || relation == "ne";
  const bool ifGreater = relation[0] == 'g' || relation == "ne";
  const bool ifEqual = relation == "eq" || relation == "le" || relation == "ge";
  const Type type = decoder.takeType();
  return decoder.compute<2>([=](Word a, Word b) {
    return type.isLess(a, b) ? ifLess : type.isLess(b, a) ? ifGreater : ifEqual;
  });
}

Word lowBits(Word count) { return count >= 64 ? ~Word{0} : (Word{1} << count) - 1; }

Word permuteBytes(Word low, Word high, Word selectors) {
  const Word bytes = high << 32 | static_cast<std::uint32_t>(low);
  Word result = 0;
  for (int i = 0; i < 4; i++) {
    const Word selector = selectors >> (4 * i);
    const Word byte = (bytes >> (8 * (selector & 7))) & 255;
    result |= ((selector & 8) == 0 ? byte : (byte >> 7) * 255) << (8 * i);
  }
  return result;
}

Instruction decodeBits(Decoder& decoder, Type type) {
  const std::string& name = decoder.name();
  const auto bits = static_cast<Word>(type.bits);
  if (name == "and") return decoder.compute<2>(std::bit_and<Word>());
  if (name == "or") return decoder.compute<2>(std::bit_or<Word>());
  if (name == "xor") return decoder.compute<2>(std::bit_xor<Word>());
  if (name == "not") return decoder.compute<1>(std::bit_not<Word>());
  if (name == "popc") return decoder.compute<1>([=](Word a) { return std::popcount(type.truncated(a)); });
  if (name == "clz") return decoder.compute<1>([=](Word a) { return bits - std::bit_width(type.truncated(a)); });
  if (name == "prmt") return decoder.compute<3>(permuteBytes);
  if (name == "shl") return decoder.compute<2>([=](Word a, std::uint32_t by) { return by >= bits ? 0 : a << by; });
  if (name == "shr")
    return decoder.compute<2>([=](Word a, std::uint32_t by) -> Word {
      if (type.kind == 's') return static_cast<std::int64_t>(type.extended(a)) >> std::min(by, 63U);
      return by >= bits ? 0 : type.truncated(a) >> by;
    });
  if (name == "brev") {
    return decoder.compute<1>([=](Word a) {
      Word reversed = 0;
      for (Word bit = 0; bit < bits; bit++) reversed = reversed << 1 | ((a >> bit) & 1);
      return reversed;
    });
  }
  if (name == "bfe") {
    return decoder.compute<3>([=](Word a, std::uint8_t first, std::uint8_t count) -> Word {
      const Word field = widened(type, a) >> std::min<Word>(first, bits);
      return count == 0 ? 0 : Type{type.kind, std::min<int>(count, 64)}.extended(field);
    });
  }
  if (name == "bfi") {
    return decoder.compute<4>([=](Word field, Word into, std::uint8_t first, std::uint8_t count) {
      return first >= bits ? into : (into & ~(lowBits(count) << first)) | (field & lowBits(count)) << first;
    });
  }
  Decoder::reject();
}

Instruction decodeDot(Decoder& decoder) {
  decoder.expect({"s32"});
  decoder.expect({"s32"});
  return decoder.compute<3>([](Word a, Word b, Word sum) {
    constexpr Type kByte{'s', 8};
    for (int shift = 0; shift < 32; shift += 8) sum += kByte.extended(a >> shift) * kByte.extended(b >> shift);
    return sum;
  });
}

Instruction decodeFunnelShift(Decoder& decoder) {
  const bool left = decoder.expect({"l", "r"}) == "l";
  const bool wraps = decoder.expect({"wrap", "clamp"}) == "wrap";
  decoder.expect({"b32"});
  return decoder.compute<3>([=](std::uint32_t low, Word high, std::uint32_t by) {
    const Word count = wraps ? by % 32 : std::min(by, 32U);
    return (high << 32 | low) >> (left ? 32 - count : count);
  });
}

}  // namespace

Instruction decodeInteger(Decoder& decoder) {
  const std::string& name = decoder.name();
  for (const char* sum : {"add", "addc", "sub", "subc", "mul", "mad", "madc"}) {
    if (name == sum) return decodeSum(decoder);
  }
  if (name == "div" || name == "rem") return decodeDivision(decoder);
  if (name == "setp") return decodeComparison(decoder);
  if (name == "dp4a") return decodeDot(decoder);
  if (name == "shf") return decodeFunnelShift(decoder);
  const Type type = decoder.takeType();
  if (name == "neg") return decoder.compute<1>(std::negate<Word>());
  if (name == "abs") return decoder.compute<1>([=](Word a) { return type.isLess(a, 0) ? -a : a; });
  if (name == "min") return decoder.compute<2>([=](Word a, Word b) { return type.isLess(a, b) ? a : b; });
  if (name == "max") return decoder.compute<2>([=](Word a, Word b) { return type.isLess(a, b) ? b : a; });
  if (name == "cvt")
    return decoder.compute<1>([=, from = decoder.takeType()](Word a) { return type.extended(from.extended(a)); });
  return decodeBits(decoder, type);
}

}  // namespace ptx
