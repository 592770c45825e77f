#include "test/cuda/interpreter/module.h"

#include <algorithm>
#include <cctype>
#include <cstring>

namespace ptx {
namespace {

bool isInWord(char letter) {
  return std::isalnum(static_cast<unsigned char>(letter)) != 0 || std::strchr("_$%.", letter) != nullptr;
}

std::vector<std::string_view> tokensOf(std::string_view source) {
  std::vector<std::string_view> tokens;
  for (std::size_t at = 0; at < source.size();) {
    const auto startsWith = [&](std::string_view text) { return source.substr(at).starts_with(text); };
    const std::size_t first = at;
    if (startsWith("//")) {
      at = source.find('\n', at);
    } else if (std::isspace(static_cast<unsigned char>(source[at])) != 0) {
      at++;
    } else {
      while (at < source.size() && (isInWord(source[at]) || startsWith("::"))) at += startsWith("::") ? 2 : 1;
      at = std::max(at, first + 1);
      tokens.push_back(source.substr(first, at - first));
    }
  }
  return tokens;
}

class Parser {
 public:
  Parser(std::string_view source, GlobalMemory& global) : tokens_(tokensOf(source)), global_(global) {}

  std::map<std::string, Kernel> parse() {
    std::map<std::string, Kernel> kernels;
    while (at_ < tokens_.size()) {
      if (accept(".version") || accept(".target") || accept(".address_size")) {
        take();
      } else if (accept(".entry")) {
        kernel_ = &kernels[std::string(take())];
        entry();
      } else if (!accept(".visible") && !accept(".weak") && !accept(".extern")) {
        variable();
        expect(";");
      }
    }
    return kernels;
  }

 private:
  struct Scope {
    std::map<std::string, int, std::less<>> registers;
    std::map<std::string_view, Variable> variables;
    std::map<std::string_view, Word> labels;
    // The statements that branch, with the label that each waits for.
    std::vector<std::pair<std::size_t, std::string_view>> branches;
  };

  std::string_view peek(std::size_t ahead = 0) const {
    return at_ + ahead < tokens_.size() ? tokens_[at_ + ahead] : "";
  }

  std::string_view take() {
    require(at_ < tokens_.size(), "PTX that ends too soon");
    return tokens_[at_++];
  }

  bool accept(std::string_view token) { return peek() == token && !take().empty(); }

  [[noreturn]] static void unknown(std::string_view token) { throw Fault("unknown PTX at " + std::string(token)); }

  void expect(std::string_view token) {
    if (!accept(token)) unknown(peek());
  }

  Word number() {
    const bool negative = accept("-");
    const std::string text(take());
    if (std::isdigit(static_cast<unsigned char>(text[0])) == 0) unknown(text);
    // 0f and 0d give the bits of a float and of a double.
    const bool isBits = text.size() > 2 && std::strchr("fFdD", text[1]) != nullptr;
    const Word value = isBits ? std::stoull(text.substr(2), nullptr, 16) : std::stoull(text, nullptr, 0);
    return negative ? -value : value;
  }

  Variable variable() {
    static const std::map<std::string_view, Space> kSpaces = {{".global", Space::kGlobal},
                                                              {".const", Space::kGlobal},
                                                              {".shared", Space::kShared},
                                                              {".local", Space::kLocal},
                                                              {".param", Space::kParameter}};
    if (!kSpaces.contains(peek())) unknown(peek());
    Variable declared{kSpaces.at(take())};
    const Word alignment = accept(".align") ? number() : 0;
    const Word elementBytes = std::stoul(std::string(take().substr(2))) / 8;
    const std::string_view name = take();
    declared.size = elementBytes;
    if (accept("[")) {
      declared.isDynamic = peek() == "]";
      declared.size *= declared.isDynamic ? 0 : number();
      expect("]");
    }
    // Each is aligned as it asks, and no better. All the dynamic ones are one.
    declared.address = declared.space == Space::kGlobal ? global_.allocate(declared.size)
                       : declared.isDynamic ? kSpacing
                                            : (2 + declarations_++) * kSpacing + std::max(alignment, elementBytes);
    if (declared.space == Space::kGlobal) initialize(declared, elementBytes);
    return scopes_.back().variables[name] = declared;
  }

  void initialize(const Variable& variable, Word elementBytes) {
    std::memset(global_.at(variable.address, variable.size, 1), 0, variable.size);
    if (!accept("=")) return;
    const bool isList = accept("{");
    Word address = variable.address;
    do {
      const Word value = number();
      std::memcpy(global_.at(address, elementBytes, 1), &value, elementBytes);
      address += elementBytes;
    } while (accept(","));
    if (isList) expect("}");
  }

  void entry() {
    scopes_.emplace_back();
    expect("(");
    while (!accept(")")) {
      kernel_->parameters.push_back(variable());
      accept(",");
    }
    while (!accept("{")) {
      const std::string_view directive = take();
      if (directive != ".maxntid" && directive != ".minnctapersm") unknown(directive);
      Word product = number();
      while (accept(",")) product *= number();
      if (directive == ".maxntid") kernel_->mostThreads = product;
    }
    block();
    if (!scopes_.back().branches.empty()) unknown(scopes_.back().branches[0].second);
    scopes_.pop_back();
  }

  void block() {
    scopes_.emplace_back();
    while (!accept("}")) {
      if (accept("{")) {
        block();
      } else if (peek(1) == ":") {
        scopes_.back().labels[take()] = kernel_->statements.size();
        expect(":");
      } else {
        if (accept(".reg")) {
          registers();
        } else if (accept(".pragma")) {
          while (peek() != ";") take();
        } else if (peek().starts_with('.')) {
          variable();
        } else {
          statement();
        }
        expect(";");
      }
    }
    const Scope ended = std::move(scopes_.back());
    scopes_.pop_back();
    for (const auto& [index, label] : ended.branches) {
      if (ended.labels.contains(label)) {
        kernel_->statements[index].operands = {{{.constant = ended.labels.at(label)}}};
      } else {
        scopes_.back().branches.emplace_back(index, label);
      }
    }
  }

  void registers() {
    take();
    do {
      const std::string name(take());
      if (accept("<")) {
        for (Word index = 0, count = number(); index < count; index++)
          scopes_.back().registers[name + std::to_string(index)] = kernel_->registers++;
        expect(">");
      } else {
        scopes_.back().registers[name] = kernel_->registers++;
      }
    } while (accept(","));
  }

  Term named(std::string_view name) {
    for (auto scope = scopes_.rbegin(); scope != scopes_.rend(); scope++) {
      if (const auto found = scope->registers.find(name); found != scope->registers.end()) return {found->second};
      if (!scope->variables.contains(name)) continue;
      const Variable& variable = scope->variables.at(name);
      if (variable.space == Space::kShared || variable.space == Space::kLocal)
        kernel_->variables[variable.address] = variable;
      return {.constant = variable.address};
    }
    if (name == "WARP_SZ") return {.constant = 32};
    const auto* special = std::find(kSpecialRegisters.begin(), kSpecialRegisters.end(), name);
    if (special == kSpecialRegisters.end()) unknown(name);
    return {static_cast<int>(special - kSpecialRegisters.begin())};
  }

  Term term() {
    const bool negated = accept("!");
    const bool isNumber =
        peek() == "-" || (!peek().empty() && std::isdigit(static_cast<unsigned char>(peek()[0])) != 0);
    Term read = isNumber ? Term{.constant = number()} : named(take());
    if (accept("+")) read.constant += number();
    read.negated = negated;
    return read;
  }

  Operand operand() {
    const std::string_view closing = accept("{") ? "}" : accept("[") ? "]" : "";
    Operand terms{term()};
    while (accept(closing == "}" ? "," : "|")) terms.push_back(term());
    if (!closing.empty()) expect(closing);
    return terms;
  }

  void statement() {
    const std::size_t first = at_;
    Statement read;
    if (accept("@")) read.guard = {term()};
    for (std::string_view rest = take(); !rest.empty();) {
      const std::size_t dot = std::min(rest.find('.'), rest.size());
      read.opcode.emplace_back(rest.substr(0, dot));
      rest.remove_prefix(std::min(dot + 1, rest.size()));
    }
    if (read.opcode[0] == "bra") scopes_.back().branches.emplace_back(kernel_->statements.size(), take());
    while (peek() != ";") {
      read.operands.push_back(operand());
      accept(",");
    }
    read.text.assign(&tokens_[first].front(), &peek().front());
    kernel_->statements.push_back(std::move(read));
  }

  std::vector<std::string_view> tokens_;
  std::size_t at_ = 0;
  GlobalMemory& global_;
  std::vector<Scope> scopes_{1};
  Kernel* kernel_ = nullptr;
  Word declarations_ = 0;
};

}  // namespace

std::map<std::string, Kernel> parseModule(std::string_view source, GlobalMemory& global) {
  return Parser(source, global).parse();
}

}  // namespace ptx
