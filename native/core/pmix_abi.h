// The part of libpmix.so.2 that we call, so that building needs none of its headers.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

namespace prereg::pmix {

constexpr int kSuccess = 0;
constexpr uint16_t kBool = 1;
constexpr uint16_t kString = 3;
constexpr uint16_t kUint16 = 13;
constexpr uint16_t kUint32 = 14;
constexpr uint8_t kGlobalScope = 3;

using Key = std::array<char, 512>;

struct Proc {
  std::array<char, 256> nspace;
  uint32_t rank;
};

// The union's size has changed between versions. A value comes last wherever it is, and we pass no array longer than
// one, so spare room serves them all.
struct Value {
  uint16_t type;
  union {
    std::array<std::byte, 128> room;
    bool flag;
    char* string;
    uint16_t uint16;
    uint32_t uint32;
  };
};

struct Info {
  Key key;
  uint32_t flags;
  Value value;
};

struct PublishedData {
  Proc proc;
  Key key;
  Value value;
};

struct Library {
  int (*init)(Proc*, Info*, size_t);
  int (*finalize)(const Info*, size_t);
  int (*abort)(int, const char*, Proc*, size_t);
  int (*put)(uint8_t, const char*, Value*);
  int (*commit)();
  int (*fence)(const Proc*, size_t, const Info*, size_t);
  int (*get)(const Proc*, const char*, const Info*, size_t, Value**);
  int (*publish)(const Info*, size_t);
  int (*lookup)(PublishedData*, size_t, const Info*, size_t);
  const char* (*error_string)(int);
};

}  // namespace prereg::pmix
