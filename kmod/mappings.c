// SPDX-License-Identifier: GPL-2.0-only
/*
 * The LWK's page table, the program's mappings that make it up, and the proxy's
 * two mappings. All have ordinary, counted pages, so that a NIC can pin them.
 *
 * Faults insert their page themselves, under the lock. Were it returned to the
 * core, it could be inserted after the unmap and the zap that should remove it.
 */
#include <linux/interval_tree.h>
#include <linux/slab.h>

#include "mappings.h"

#define PARTITION_PGOFF (PREREG_OFFSET_PARTITION >> PAGE_SHIFT)
#define PSEUDO_PGOFF (PREREG_OFFSET_PSEUDO >> PAGE_SHIFT)

/* How much of the partition's mapping one fault fills. */
#define BATCH_PAGES 512UL

/* One mapping by the program, and its entry in the LWK's page table. */
struct extent {
	struct interval_tree_node addresses;
	unsigned long first_page;
	unsigned long page_count;
	/* The kernel copies a VMA before it asks about mremap, and after MADV_DOFORK. */
	unsigned int vma_count;
};

static struct prereg_lwk *lwk_of(struct vm_area_struct *vma)
{
	return vma->vm_file->private_data;
}

static void restrict_vma(struct vm_area_struct *vma)
{
	vm_flags_t flags = VM_MIXEDMAP | VM_DONTCOPY | VM_DONTEXPAND | VM_DONTDUMP;

#ifdef HAVE_VM_FLAGS_SET
	vm_flags_set(vma, flags);
#else
	vma->vm_flags |= flags;
#endif
}

static int refuse_split(struct vm_area_struct *vma, unsigned long address)
{
	return -EINVAL;
}

static int refuse_move(struct vm_area_struct *vma)
{
	return -EINVAL;
}

static vm_fault_t fault_result(int error)
{
	/* EBUSY: another thread was first. */
	return !error || error == -EBUSY ? VM_FAULT_NOPAGE : vmf_error(error);
}

static struct extent *find_extent(struct prereg_lwk *lwk, unsigned long start, unsigned long last)
{
	struct interval_tree_node *node = interval_tree_iter_first(&lwk->page_table, start, last);

	return node ? container_of(node, struct extent, addresses) : NULL;
}

static void remove_extent(struct prereg_lwk *lwk, struct extent *extent)
{
	if (RB_EMPTY_NODE(&extent->addresses.rb))
		return;
	interval_tree_remove(&extent->addresses, &lwk->page_table);
	RB_CLEAR_NODE(&extent->addresses.rb);
}

/* What MAP_FIXED replaces may be closed before or after this, by kernel version. */
static void insert_extent(struct prereg_lwk *lwk, struct extent *extent)
{
	struct extent *replaced;

	while ((replaced = find_extent(lwk, extent->addresses.start, extent->addresses.last)))
		remove_extent(lwk, replaced);
	interval_tree_insert(&extent->addresses, &lwk->page_table);
}

static void program_open(struct vm_area_struct *vma)
{
	struct extent *extent = vma->vm_private_data;
	struct prereg_lwk *lwk = lwk_of(vma);

	down_write(&lwk->lock);
	extent->vma_count++;
	up_write(&lwk->lock);
}

static void program_close(struct vm_area_struct *vma)
{
	struct extent *extent = vma->vm_private_data;
	struct prereg_lwk *lwk = lwk_of(vma);

	down_write(&lwk->lock);
	if (vma->vm_mm == lwk->program_mm && vma->vm_start == extent->addresses.start)
		remove_extent(lwk, extent);
	if (!--extent->vma_count) {
		remove_extent(lwk, extent);
		prereg_partition_drop(&lwk->partition, extent->first_page, extent->page_count);
		kfree(extent);
	}
	up_write(&lwk->lock);
}

/* Only after the likes of MADV_DONTNEED. The extent holds the page, so no lock. */
static vm_fault_t program_fault(struct vm_fault *vmf)
{
	struct page *page = lwk_of(vmf->vma)->partition.pages[vmf->pgoff];

	return fault_result(vm_insert_page(vmf->vma, vmf->address, page));
}

static const struct vm_operations_struct program_operations = {
	.open = program_open,
	.close = program_close,
	.fault = program_fault,
	.may_split = refuse_split,
	.mremap = refuse_move,
};

int prereg_mmap_program(struct file *file, struct vm_area_struct *vma)
{
	struct prereg_lwk *lwk = file->private_data;
	struct prereg_partition *partition = &lwk->partition;
	unsigned long count = vma_pages(vma);
	struct extent *extent;
	int error = -ESHUTDOWN;

	if (!prereg_lwk_is_created(lwk))
		return -ENXIO;
	if (vma->vm_mm != lwk->program_mm || vma->vm_pgoff == PARTITION_PGOFF ||
	    vma->vm_pgoff == PSEUDO_PGOFF)
		return -EPERM;
	if (!(vma->vm_flags & VM_SHARED) ||
	    !prereg_lwk_contains(lwk, vma->vm_start, vma->vm_end - vma->vm_start) ||
	    count > partition->page_count || vma->vm_pgoff > partition->page_count - count)
		return -EINVAL;

	extent = kmalloc(sizeof(*extent), GFP_KERNEL_ACCOUNT);
	if (!extent)
		return -ENOMEM;
	*extent = (struct extent){
		.addresses = { .start = vma->vm_start, .last = vma->vm_end - 1 },
		.first_page = vma->vm_pgoff,
		.page_count = count,
		.vma_count = 1,
	};
	restrict_vma(vma);

	down_write(&lwk->lock);
	/* After a failure, the core removes the pages that did go in. */
	if (!lwk->shut_down)
		error = vm_insert_pages(vma, vma->vm_start, partition->pages + vma->vm_pgoff,
					&count);
	if (!error) {
		prereg_partition_hold(partition, extent->first_page, extent->page_count);
		insert_extent(lwk, extent);
		vma->vm_private_data = extent;
		vma->vm_ops = &program_operations;
	}
	up_write(&lwk->lock);

	if (error)
		kfree(extent);
	return error;
}

/*
 * The partition's mapping is filled in batches, by faults. During mmap a VMA is
 * not yet in its address_space, so a shut-down would miss pages inserted there.
 */
static int insert_partition_pages(struct prereg_lwk *lwk, struct vm_fault *vmf)
{
	struct prereg_partition *partition = &lwk->partition;
	unsigned long index = vmf->pgoff - PARTITION_PGOFF;
	unsigned long count = min(BATCH_PAGES, partition->page_count - index);

	/* This stops with EBUSY at the first page that is there already. */
	return vm_insert_pages(vmf->vma, vmf->address, partition->pages + index, &count);
}

static int insert_pseudo_page(struct prereg_lwk *lwk, struct vm_fault *vmf)
{
	struct extent *extent = find_extent(lwk, vmf->address, vmf->address);
	unsigned long index;
	int error;

	if (!extent)
		return -EFAULT;
	index = extent->first_page + ((vmf->address - extent->addresses.start) >> PAGE_SHIFT);
	error = vm_insert_page(vmf->vma, vmf->address, lwk->partition.pages[index]);
	if (!error)
		atomic64_inc(&lwk->counters.pseudo_faults);
	return error;
}

static vm_fault_t proxy_fault(struct vm_fault *vmf)
{
	struct prereg_lwk *lwk = lwk_of(vmf->vma);
	int error;

	down_read(&lwk->lock);
	if (lwk->shut_down || vmf->vma->vm_mm != lwk->proxy_mm)
		error = -EFAULT;
	else if (vmf->pgoff >= PSEUDO_PGOFF)
		error = insert_pseudo_page(lwk, vmf);
	else
		error = insert_partition_pages(lwk, vmf);
	up_read(&lwk->lock);
	return fault_result(error);
}

static const struct vm_operations_struct proxy_operations = {
	.fault = proxy_fault,
	.may_split = refuse_split,
	.mremap = refuse_move,
};

static bool is_proxy_mapping(struct prereg_lwk *lwk, struct vm_area_struct *vma)
{
	if (vma->vm_pgoff == PARTITION_PGOFF)
		return vma_pages(vma) == lwk->partition.page_count;
	return vma->vm_pgoff == PSEUDO_PGOFF && vma->vm_start == lwk->base &&
	       vma->vm_end == lwk->base + lwk->span;
}

int prereg_mmap_proxy(struct file *file, struct vm_area_struct *vma)
{
	struct prereg_lwk *lwk = file->private_data;

	if (vma->vm_mm != lwk->proxy_mm)
		return -EPERM;
	if (!(vma->vm_flags & VM_SHARED) || !is_proxy_mapping(lwk, vma))
		return -EINVAL;
	/* A courtesy: it is the faults that must not race with a shut-down. */
	if (READ_ONCE(lwk->shut_down))
		return -ESHUTDOWN;

	restrict_vma(vma);
	vma->vm_ops = &proxy_operations;
	return 0;
}

static void zap_pseudo(struct prereg_lwk *lwk, u64 address, u64 bytes)
{
	unmap_mapping_range(lwk->inode->i_mapping, PREREG_OFFSET_PSEUDO + (address - lwk->base),
			    bytes, true);
}

/* Needs no lock: a fault that saw an old entry ended before that was removed. */
void prereg_apply_unmaps(struct prereg_lwk *lwk, const struct prereg_unmaps *unmaps)
{
	unsigned int i;

	if (unmaps->all) {
		zap_pseudo(lwk, lwk->base, lwk->span);
		atomic64_inc(&lwk->counters.clears);
	}
	for (i = 0; i < unmaps->count; i++) {
		zap_pseudo(lwk, unmaps->ranges[i].address, unmaps->ranges[i].bytes);
		atomic64_inc(&lwk->counters.ranges_applied);
	}
}

void prereg_empty_proxy_mappings(struct prereg_lwk *lwk)
{
	/* A length of 0 reaches to the end, and so covers the pseudo mapping too. */
	unmap_mapping_range(lwk->inode->i_mapping, PREREG_OFFSET_PARTITION, 0, true);
}
