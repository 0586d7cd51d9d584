// The hosts that the strict NIC can show. Each has the known traits of its NIC, and some have a limit that is tighter
// than the real one, so that every rule has a profile.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <string_view>

namespace strict {

// A device with one port.
struct Port {
  const char* name;
  bool infiniband;
  uint8_t speed, width;  // as ibv_query_port codes them
  // Only ports of one fabric reach each other. On InfiniBand nothing shows it, and on Ethernet the subnet does.
  int fabric;
  bool down;
};

constexpr uint8_t k14 = 16, k25 = 32, k50 = 64;  // Gb/s in a lane
constexpr uint8_t k1x = 1, k4x = 2;
constexpr int kManagement = 2;

constexpr std::array<Port, 5> kMlx5Infiniband{{
    {"mlx5_0", false, k25, k1x, kManagement},
    {"mlx5_1", true, k50, k4x, 0, true},
    {"mlx5_2", true, k50, k4x},
    {"mlx5_3", true, k50, k4x},
    {"mlx5_4", true, k50, k4x, 1},
}};
constexpr std::array<Port, 4> kMlx5Roce{{
    {"mlx5_0", false, k25, k1x, kManagement},
    {"mlx5_1", false, k50, k4x, 0, true},
    {"mlx5_2", false, k25, k4x},
    {"mlx5_3", false, k25, k4x},
}};
constexpr std::array<Port, 1> kMlx4{{{"mlx4_0", true, k14, k4x}}};
constexpr std::array<Port, 1> kE810{{{"irdma0", false, k25, k4x}}};
constexpr std::array<Port, 1> kBnxt{{{"bnxt_re0", false, k25, k4x}}};

struct Profile {
  std::string_view name;
  std::span<const Port> ports;
  uint32_t vendor, part;
  uint32_t max_inline = 256;
  bool lowers_inline = false;  // in place of refusing more, as hns does
  uint64_t page = 4096;        // modulo which an iova must equal its address
  uint32_t max_message = 1U << 30;
  int mtu = 4096;
  bool mlx5 = false;  // its queue sizes, and its small data inside completions
  bool shared_receives = true;
  bool atomics = true;
  bool grh_required = false;
  bool bnxt_faults = false;
};

constexpr std::array<Profile, 5> kProfiles{{
    {.name = "mlx5-ib", .ports = kMlx5Infiniband, .vendor = 0x2c9, .part = 0x101b, .mlx5 = true},
    {.name = "mlx5-roce", .ports = kMlx5Roce, .vendor = 0x2c9, .part = 0x101d, .mlx5 = true},
    {.name = "mlx4",
     .ports = kMlx4,
     .vendor = 0x2c9,
     .part = 0x1003,
     .max_inline = 96,
     .lowers_inline = true,
     .page = 1ULL << 31,
     .grh_required = true},
    {.name = "e810",
     .ports = kE810,
     .vendor = 0x8086,
     .part = 0x1592,
     .max_inline = 48,
     .max_message = 128 << 10,
     .mtu = 1024,
     .shared_receives = false,
     .atomics = false},
    {.name = "bnxt-old", .ports = kBnxt, .vendor = 0x14e4, .part = 0x16d7, .max_inline = 96, .bnxt_faults = true},
}};

// A limited member first, as on many fabrics.
constexpr std::array<uint16_t, 3> kInfinibandPkeys{0x7fff, 0xffff, 0x8002};
constexpr int kMaxReads = 16;
constexpr int kMaxQueueDepth = 32768;

}  // namespace strict
