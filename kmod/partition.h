/* SPDX-License-Identifier: GPL-2.0-only */
#ifndef PREREG_PARTITION_H
#define PREREG_PARTITION_H

#include "prereg_uapi.h"

/*
 * Physical memory. A page is ours, and counts against the caps, while it has a
 * holder: the partition until it shuts down, and each mapping by the program.
 * The caller serializes changes.
 */
struct prereg_partition {
	struct page **pages;
	unsigned int *holders;
	unsigned long page_count;
	struct prereg_region *regions;
	unsigned int region_count;
	struct prereg_account *account;
};

int prereg_partition_reserve(struct prereg_partition *partition, unsigned long page_count);
void prereg_partition_hold(struct prereg_partition *partition, unsigned long first,
			   unsigned long count);
void prereg_partition_drop(struct prereg_partition *partition, unsigned long first,
			   unsigned long count);
void prereg_partition_free_tables(struct prereg_partition *partition);
int prereg_partition_report(const struct prereg_partition *partition,
			    struct prereg_regions __user *argument);

#endif
