// SPDX-License-Identifier: GPL-2.0-only
/* The partition: its pages, and its table of physical regions. */
#include <linux/capability.h>
#include <linux/list_sort.h>
#include <linux/mm.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <linux/user_namespace.h>

#include "partition.h"
#include "quota.h"

/* A partition that does not fit gets ENOMEM, and does not call the OOM killer. */
#define GFP_PARTITION (GFP_KERNEL_ACCOUNT | __GFP_ZERO | __GFP_NOWARN)
#define GFP_PATIENT (GFP_PARTITION | __GFP_RETRY_MAYFAIL)
#define GFP_HASTY (GFP_PARTITION | __GFP_NORETRY)

/* Lists each block by its first page, whose private field has the order. */
static int allocate_blocks(struct list_head *blocks, unsigned long missing)
{
	unsigned int order = ilog2(MAX_ORDER_NR_PAGES);

	while (missing) {
		struct page *block;

		if (fatal_signal_pending(current))
			return -EINTR;
		order = min_t(unsigned int, order, ilog2(missing));
		block = alloc_pages(order ? GFP_HASTY : GFP_PATIENT, order);
		if (block) {
			set_page_private(block, order);
			list_add(&block->lru, blocks);
			missing -= 1UL << order;
		} else if (order) {
			order--;
		} else {
			return -ENOMEM;
		}
		cond_resched();
	}
	return 0;
}

/* Returns the block's order. */
static unsigned int unlist_block(struct page *block)
{
	unsigned int order = page_private(block);

	list_del(&block->lru);
	set_page_private(block, 0);
	return order;
}

static void free_blocks(struct list_head *blocks)
{
	struct page *block, *next;

	list_for_each_entry_safe(block, next, blocks, lru) {
		__free_pages(block, unlist_block(block));
		cond_resched();
	}
}

static int compare_blocks(void *unused, const struct list_head *a, const struct list_head *b)
{
	return page_to_pfn(list_entry(a, struct page, lru)) >
	       page_to_pfn(list_entry(b, struct page, lru));
}

/* Counts the runs of neighbouring blocks, and describes them if given a table. */
static unsigned int find_regions(struct list_head *blocks, struct prereg_region *regions)
{
	u64 offset = 0, end = U64_MAX;
	unsigned int count = 0;
	struct page *block;

	list_for_each_entry(block, blocks, lru) {
		u64 physical = PFN_PHYS(page_to_pfn(block));
		u64 bytes = PAGE_SIZE << page_private(block);

		if (physical != end) {
			if (regions)
				regions[count] = (struct prereg_region){ offset, 0, physical };
			count++;
		}
		if (regions)
			regions[count - 1].bytes += bytes;
		offset += bytes;
		end = physical + bytes;
	}
	return count;
}

/* Gives each page a reference count of its own, so that it can outlive its block. */
static void split_blocks(struct prereg_partition *partition, struct list_head *blocks)
{
	struct page *block, *next;
	unsigned long index = 0, i;

	list_for_each_entry_safe(block, next, blocks, lru) {
		unsigned int order = unlist_block(block);

		split_page(block, order);
		for (i = 0; i < 1UL << order; i++)
			partition->pages[index++] = pfn_to_page(page_to_pfn(block) + i);
		cond_resched();
	}
}

static int fill(struct prereg_partition *partition, struct list_head *blocks)
{
	unsigned long count = partition->page_count;
	int error;

	/* kvcalloc's limit also keeps the partition below PREREG_OFFSET_PARTITION. */
	if (count > totalram_pages() || count > INT_MAX / sizeof(struct page *))
		return -ENOMEM;
	partition->pages = kvcalloc(count, sizeof(struct page *), GFP_PATIENT);
	partition->holders = kvcalloc(count, sizeof(*partition->holders), GFP_PATIENT);
	if (!partition->pages || !partition->holders)
		return -ENOMEM;

	error = allocate_blocks(blocks, count);
	if (error)
		return error;
	list_sort(NULL, blocks, compare_blocks);

	partition->region_count = find_regions(blocks, NULL);
	partition->regions = kvcalloc(partition->region_count, sizeof(*partition->regions),
				      GFP_PATIENT);
	if (!partition->regions)
		return -ENOMEM;
	find_regions(blocks, partition->regions);
	split_blocks(partition, blocks);
	return 0;
}

/* On success, the caller holds every page once. */
int prereg_partition_reserve(struct prereg_partition *partition, unsigned long page_count)
{
	struct prereg_partition fresh = { .page_count = page_count };
	LIST_HEAD(blocks);
	int error;

	fresh.account = prereg_quota_charge(page_count);
	if (IS_ERR(fresh.account))
		return PTR_ERR(fresh.account);

	error = fill(&fresh, &blocks);
	if (error) {
		free_blocks(&blocks);
		prereg_partition_free_tables(&fresh);
		prereg_quota_refund(fresh.account, page_count);
		return error;
	}
	prereg_partition_hold(&fresh, 0, page_count);
	*partition = fresh;
	return 0;
}

void prereg_partition_hold(struct prereg_partition *partition, unsigned long first,
			   unsigned long count)
{
	unsigned long i;

	for (i = first; i < first + count; i++)
		partition->holders[i]++;
}

/* A page that is pinned, by a NIC or by I/O under way, is freed when that ends. */
void prereg_partition_drop(struct prereg_partition *partition, unsigned long first,
			   unsigned long count)
{
	unsigned long i, released = 0;

	for (i = first; i < first + count; i++) {
		if (--partition->holders[i])
			continue;
		put_page(partition->pages[i]);
		partition->pages[i] = NULL;
		if (++released % MAX_ORDER_NR_PAGES == 0)
			cond_resched();
	}
	prereg_quota_refund(partition->account, released);
}

void prereg_partition_free_tables(struct prereg_partition *partition)
{
	kvfree(partition->pages);
	kvfree(partition->holders);
	kvfree(partition->regions);
}

/* Needs no lock, since the table of regions never changes. */
int prereg_partition_report(const struct prereg_partition *partition,
			    struct prereg_regions __user *argument)
{
	bool privileged = ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN);
	struct prereg_region __user *table;
	struct prereg_regions request;
	unsigned int i;

	if (copy_from_user(&request, argument, sizeof(request)))
		return -EFAULT;
	table = u64_to_user_ptr(request.regions);

	for (i = 0; i < min(request.capacity, partition->region_count); i++) {
		struct prereg_region region = partition->regions[i];

		if (!privileged)
			region.physical = 0;
		if (copy_to_user(&table[i], &region, sizeof(region)))
			return -EFAULT;
		cond_resched();
	}
	return put_user(partition->region_count, &argument->count);
}
