// What a launch asks of the hardware, counted exactly. An instruction counts once for the lanes that run it together.
#pragma once

#include <algorithm>
#include <bit>
#include <unordered_map>

#include "test/cuda/interpreter/races.h"

namespace ptx {

class Counters {
 public:
  void noteAccess(Space space, bool writes, int thread, Word address, Word size) {
    if (space == Space::kLocal) localBytes_ += size;
    if (space == Space::kShared) shared_.push_back({thread % kWarpSize, address, size});
    if (space != Space::kGlobal) return;
    global_.push_back(address / kSectorBytes);
    Sector& sector = sectors_[address / kSectorBytes];
    const auto bytes = static_cast<std::uint32_t>(((Word{1} << size) - 1) << address % kSectorBytes);
    (writes ? writtenBytes_ : readBytes_) += size;
    if (writes) {
      sector.written |= bytes;
    } else {
      sector.fetched |= bytes & ~sector.written;
      if (size == 16) sector.wide |= bytes;
    }
  }

  void noteProduct(Word multiplications) {
    tensorInstructions_++;
    multiplications_ += multiplications;
  }

  void noteInstruction() { instructions_++; }

  // The accesses since the last call were those of one instruction.
  void endAccesses() {
    std::ranges::sort(global_);
    sectorRequests_ += std::unique(global_.begin(), global_.end()) - global_.begin();
    global_.clear();
    for (auto first = shared_.begin(); first != shared_.end();) {
      // A pass over the banks serves 128 bytes: all the lanes, or a half or a quarter of them.
      const auto passOf = [](const SharedAccess& own) { return own.lane * std::max<Word>(own.size, 4) / 128; };
      std::vector<Word> words;
      auto end = first;
      for (; end != shared_.end() && passOf(*end) == passOf(*first); end++) {
        for (Word byte = 0; byte < end->size; byte += 4) words.push_back((end->address + byte) / 4);
      }
      std::ranges::sort(words);
      words.erase(std::unique(words.begin(), words.end()), words.end());
      int inBanks[kWarpSize] = {};
      for (const Word word : words) inBanks[word % kWarpSize]++;
      sharedPasses_++;
      bankConflicts_ += *std::ranges::max_element(inBanks) - 1;
      first = end;
    }
    shared_.clear();
  }

  // As the fields of a JSON object. What is fetched was read, once or often, before the launch had written it. That is
  // what must come from DRAM if the L2 cache keeps all else.
  std::string fields() const {
    Word sectors = 0;
    Word bytes = 0;
    Word wide = 0;
    for (const auto& [address, sector] : sectors_) {
      sectors += sector.fetched != 0 ? 1 : 0;
      bytes += std::popcount(sector.fetched);
      wide += std::popcount(sector.fetched & sector.wide);
    }
    const std::pair<const char*, Word> all[] = {{"readBytes", readBytes_},
                                                {"writtenBytes", writtenBytes_},
                                                {"sectorRequests", sectorRequests_},
                                                {"fetchedSectors", sectors},
                                                {"fetchedBytes", bytes},
                                                {"widelyFetchedBytes", wide},
                                                {"localBytes", localBytes_},
                                                {"sharedPasses", sharedPasses_},
                                                {"bankConflicts", bankConflicts_},
                                                {"tensorInstructions", tensorInstructions_},
                                                {"multiplications", multiplications_},
                                                {"otherInstructions", instructions_ - tensorInstructions_}};
    std::string text;
    for (const auto& [name, count] : all) text += std::string(",\"") + name + "\":" + std::to_string(count);
    return text;
  }

 private:
  static constexpr Word kSectorBytes = 32;

  struct SharedAccess {
    int lane;
    Word address;
    Word size;
  };

  // A bit for each byte.
  struct Sector {
    std::uint32_t written = 0;
    std::uint32_t fetched = 0;
    std::uint32_t wide = 0;
  };

  std::vector<SharedAccess> shared_;
  std::vector<Word> global_;
  std::unordered_map<Word, Sector> sectors_;
  Word readBytes_ = 0, writtenBytes_ = 0, sectorRequests_ = 0, localBytes_ = 0;
  Word sharedPasses_ = 0, bankConflicts_ = 0;
  Word instructions_ = 0, tensorInstructions_ = 0, multiplications_ = 0;
};

}  // namespace ptx
