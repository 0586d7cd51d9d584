/* SPDX-License-Identifier: (GPL-2.0 WITH Linux-syscall-note) OR MIT */
/*
 * The interface of /dev/prereg. Each open has a partition of its own.
 *
 * The program's descriptor is the one that it opened. The proxy's descriptor
 * comes from PREREG_BECOME_PROXY. Addresses, offsets and lengths are bytes, in
 * whole pages. Unknown flags and nonzero padding give EINVAL.
 */
#ifndef PREREG_UAPI_H
#define PREREG_UAPI_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define PREREG_DEVICE_PATH "/dev/prereg"
#define PREREG_ABI 1

#define PREREG_MAX_RANGES 64	/* on one call */
#define PREREG_MAX_CALLS 64	/* made, and not yet collected */
#define PREREG_WORDS 6
#define PREREG_MAX_SPAN (1ULL << 44)

/*
 * mmap, always MAP_SHARED. No mapping is inherited by a child, split, grown or
 * moved.
 *
 * On the program's descriptor, from the process that made the partition, and
 * inside the LWK's range: the offset is one in the partition. The pages are
 * mapped at once, and are in the LWK's page table until they are unmapped.
 *
 * On the proxy's descriptor, from the proxy alone:
 *  - at PREREG_OFFSET_PARTITION, all of the partition;
 *  - at PREREG_OFFSET_PSEUDO, the pseudo mapping, exactly over the LWK's range.
 *    A fault consults the LWK's page table, and gives SIGBUS or EFAULT where
 *    that is empty. What it maps stays until a call's ranges remove it.
 */
#define PREREG_OFFSET_PARTITION (1ULL << 45)
#define PREREG_OFFSET_PSEUDO (1ULL << 46)

struct prereg_create {
	__u32 abi;	/* PREREG_ABI, or EPROTO */
	__u32 flags;
	__u64 bytes;	/* EDQUOT past the user's cap, ENOSPC past the total */
	__u64 base;	/* the LWK's range of addresses */
	__u64 span;
};

/* A physically contiguous part of the partition. */
struct prereg_region {
	__u64 offset;
	__u64 bytes;
	__u64 physical;	/* 0 without CAP_SYS_ADMIN */
};

struct prereg_regions {
	__u64 regions;	/* points to struct prereg_region[capacity] */
	__u32 capacity;
	__u32 count;	/* out: how many there are, even above capacity */
};

struct prereg_range {
	__u64 address;
	__u64 bytes;
};

/* A request or its answer. The module does not read the words. */
struct prereg_message {
	__u64 id;	/* the program's choice; EEXIST if it is in use */
	__u64 words[PREREG_WORDS];
};

/* Sleep until the answer is here, and return it in the message. */
#define PREREG_CALL_WAIT (1U << 0)
/* Empty the whole pseudo mapping. */
#define PREREG_CALL_CLEAR_ALL (1U << 1)

/*
 * Calls reach the proxy in the order that they were made. A call's ranges leave
 * the pseudo mapping before the proxy gets that call, or any later one.
 */
struct prereg_call {
	struct prereg_message message;
	__u64 ranges;	/* points to struct prereg_range[range_count] */
	__u32 range_count;
	__u32 flags;
};

struct prereg_stats {
	__u64 calls;		/* handed to the proxy */
	__u64 pseudo_faults;	/* pages that faults put in the pseudo mapping */
	__u64 ranges_applied;
	__u64 clears;
};

#define PREREG_IOCTL 0xbd

/* On the program's descriptor. */

/* Reserves the partition, once. */
#define PREREG_CREATE _IOW(PREREG_IOCTL, 0, struct prereg_create)
#define PREREG_GET_REGIONS _IOWR(PREREG_IOCTL, 1, struct prereg_regions)
#define PREREG_GET_STATS _IOR(PREREG_IOCTL, 2, struct prereg_stats)
/*
 * Returns the proxy's descriptor, once (then EBUSY), and never to the process
 * that made the partition (EPERM). Its release is the proxy's death.
 */
#define PREREG_BECOME_PROXY _IO(PREREG_IOCTL, 3)
/*
 * May come before the proxy does. EAGAIN past PREREG_MAX_CALLS, and EPIPE once
 * the proxy is dead. Only a fatal signal ends the wait.
 */
#define PREREG_CALL _IOWR(PREREG_IOCTL, 4, struct prereg_call)
/*
 * Takes the answer to a call that did not wait. With none: EAGAIN, or EPIPE if
 * the proxy is dead. poll reports EPOLLIN unless this would give EAGAIN.
 */
#define PREREG_COLLECT _IOR(PREREG_IOCTL, 5, struct prereg_message)
/*
 * Ends the delegator, and gives back every page that the program has not
 * mapped. Its mappings stay valid, and it can make no more.
 */
#define PREREG_SHUT_DOWN _IO(PREREG_IOCTL, 6)

/* On the proxy's descriptor, from any of its threads. */

/*
 * Sleeps until there is a request. EINTR on a signal, and ESHUTDOWN once the
 * program's descriptor is shut down or released.
 */
#define PREREG_AWAIT _IOR(PREREG_IOCTL, 7, struct prereg_message)
/* ENOENT unless the id is that of a request which the proxy holds. */
#define PREREG_ANSWER _IOW(PREREG_IOCTL, 8, struct prereg_message)

#endif
