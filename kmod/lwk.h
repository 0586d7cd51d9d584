/* SPDX-License-Identifier: GPL-2.0-only */
#ifndef PREREG_LWK_H
#define PREREG_LWK_H

#include <linux/fs.h>
#include <linux/kref.h>
#include <linux/mm.h>
#include <linux/rbtree.h>
#include <linux/rwsem.h>

#include "delegator.h"
#include "partition.h"

/*
 * All that belongs to one open of the device. The program's file and the
 * proxy's each hold a reference, and every mapping holds one of those files.
 *
 * Locks nest as: delegator.handover, mmap_lock, lock, i_mmap_rwsem. So user
 * memory is never touched under lock.
 */
struct prereg_lwk {
	struct kref references;
	/* Its address_space has this partition's mappings and no others. */
	struct inode *inode;

	/* Set once. Whoever sees program_mm also sees the range and the partition. */
	struct mm_struct *program_mm;
	struct mm_struct *proxy_mm;
	u64 base;
	u64 span;

	/* Guards the next three. A fault holds it from look-up to insertion. */
	struct rw_semaphore lock;
	bool shut_down;
	struct prereg_partition partition;
	struct rb_root_cached page_table;

	struct {
		atomic64_t calls;
		atomic64_t pseudo_faults;
		atomic64_t ranges_applied;
		atomic64_t clears;
	} counters;

	struct prereg_delegator delegator;
};

int prereg_lwk_init(void);
void prereg_lwk_exit(void);

struct prereg_lwk *prereg_lwk_new(void);
void prereg_lwk_put(struct prereg_lwk *lwk);
int prereg_lwk_create(struct prereg_lwk *lwk, const struct prereg_create __user *argument);
void prereg_lwk_shut_down(struct prereg_lwk *lwk);
int prereg_lwk_report(struct prereg_lwk *lwk, struct prereg_stats __user *argument);

static inline bool prereg_lwk_is_created(struct prereg_lwk *lwk)
{
	/* Pairs with the release in prereg_lwk_create(). */
	return smp_load_acquire(&lwk->program_mm);
}

/* Whether a range is one or more whole pages, all within the first @limit bytes. */
static inline bool prereg_pages_fit(u64 start, u64 bytes, u64 limit)
{
	return bytes && !((start | bytes) & (PAGE_SIZE - 1)) &&
	       bytes <= limit && start <= limit - bytes;
}

static inline bool prereg_lwk_contains(const struct prereg_lwk *lwk, u64 address, u64 bytes)
{
	return address >= lwk->base && prereg_pages_fit(address - lwk->base, bytes, lwk->span);
}

#endif
