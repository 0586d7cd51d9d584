/** What the proxy can do: native/lwk/offloaded_calls.cc. Each takes an address and a size, then what is listed. */
export const CALLS = {
  nothing: 0,
  /** Over the LWK's range; takes the partition's size, and answers with the address of its mapping. */
  mmap: 1,
  /** Takes the access flags and the address for the NIC, and answers with a handle, the lkey and the rkey. */
  ibv_reg_mr: 2,
  /** The address is the handle. */
  ibv_dereg_mr: 3,
  /** Of a path; takes the flags and the mode. */
  open: 4,
  /** These take the descriptor, and a position or -1. */
  read: 5,
  write: 6,
  close: 7,
} as const;

export type Request = readonly [
  call: keyof typeof CALLS,
  address: number,
  bytes: number,
  first?: number,
  second?: number,
];

export type Answer = readonly [number, number, number];
