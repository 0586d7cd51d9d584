/** A device's counters. The first four say which path each byte of our own operations took. */
export interface DeviceStats {
  /** Pool memory: no bounce buffer and no registration. Its small sends and writes count here, though they go inline. */
  preregisteredBytes: number;
  /** Other memory, copied into the work request. */
  inlineBytes: number;
  /** Copied through a small pool of the device's own. */
  stagedBytes: number;
  /** Under a registration of its own, made for the operation or by `registerMemory`. */
  registeredBytes: number;
  /** Calls of `ibv_reg_mr` by this process. */
  registrations: number;
  /** Calls of `ibv_dereg_mr` by this process. */
  deregistrations: number;
  /** Registrations that are done with, and wait in the lazy queue. */
  pendingDeregistrations: number;
}

export function zeroCounters(): DeviceStats {
  return {
    preregisteredBytes: 0,
    inlineBytes: 0,
    stagedBytes: 0,
    registeredBytes: 0,
    registrations: 0,
    deregistrations: 0,
    pendingDeregistrations: 0,
  };
}
