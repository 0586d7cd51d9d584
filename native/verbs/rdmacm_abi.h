// The part of librdmacm.so.1 that we call, so that building needs none of its headers. The library allocates Channel,
// Id and Event, so each stops at the last field that we read.
#pragma once

#include <infiniband/verbs.h>
#include <sys/socket.h>

#include <array>
#include <cstdint>

namespace prereg::rdmacm {

constexpr int kReliablePortSpace = 0x0106;
constexpr int kConnectRequest = 4;
constexpr int kConnectResponse = 5;
constexpr int kRejected = 8;
constexpr int kIdLevel = 0;
constexpr int kTypeOfService = 0;
constexpr int kOneFamilyOnly = 2;

struct Channel {
  int fd;
};

struct Route {
  sockaddr_storage source;
  sockaddr_storage destination;
  std::array<ibv_gid, 2> gids;
  uint16_t pkey;
  void* paths;
  int path_count;
};

struct Id {
  ibv_context* verbs;
  Channel* channel;
  void* context;
  ibv_qp* pair;
  Route route;
  int port_space;
  uint8_t port;
};

struct Parameters {
  const void* private_data;
  uint8_t private_bytes;
  uint8_t reads_in;
  uint8_t reads_out;
  uint8_t flow_control;
  uint8_t retries;
  uint8_t rnr_retries;
  uint8_t shares_receives;
  uint32_t queue_pair;
};

struct Event {
  Id* id;
  Id* listener;
  int type;
  int status;
  Parameters parameters;
};

struct Library {
  Channel* (*create_event_channel)();
  void (*destroy_event_channel)(Channel*);
  int (*create_id)(Channel*, Id**, void* context, int port_space);
  int (*destroy_id)(Id*);
  int (*set_option)(Id*, int level, int name, void* value, size_t bytes);
  int (*bind_addr)(Id*, sockaddr*);
  int (*listen)(Id*, int backlog);
  uint16_t (*get_src_port)(Id*);
  int (*resolve_addr)(Id*, sockaddr* source, sockaddr* destination, int timeout_ms);
  int (*resolve_route)(Id*, int timeout_ms);
  int (*init_qp_attr)(Id*, ibv_qp_attr*, int* mask);
  int (*connect)(Id*, Parameters*);
  int (*accept)(Id*, Parameters*);
  int (*reject)(Id*, const void* private_data, uint8_t bytes);
  int (*establish)(Id*);
  int (*get_cm_event)(Channel*, Event**);
  int (*ack_cm_event)(Event*);
};

}  // namespace prereg::rdmacm
