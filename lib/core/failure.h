#pragma once

#include <stdexcept>
#include <string>

namespace lowbit {

// Reaches JavaScript as an error whose `code` is one of ts/common/errors.ts.
class Failure : public std::runtime_error {
 public:
  Failure(const char* code, const std::string& message) : std::runtime_error(message), code_(code) {}
  const char* code() const { return code_; }

 private:
  const char* code_;
};

inline void require(bool condition, const char* expectation) {
  if (!condition) throw Failure("INVALID_ARGUMENT", std::string("Expected ") + expectation + ".");
}

}  // namespace lowbit
