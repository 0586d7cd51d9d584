// SPDX-License-Identifier: GPL-2.0-only
/* The life of one LWK: opened, given a partition, shut down and freed. */
#include <linux/fs_context.h>
#include <linux/mount.h>
#include <linux/pseudo_fs.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "lwk.h"
#include "mappings.h"

#define PREREG_FS_MAGIC 0x70726567

static int init_fs_context(struct fs_context *context)
{
	return init_pseudo(context, PREREG_FS_MAGIC) ? 0 : -ENOMEM;
}

/*
 * A source of inodes. It has no owner, or its mount would pin the module for
 * good; the files that use the inodes do the pinning.
 */
static struct file_system_type inode_fs = {
	.name = "prereg",
	.init_fs_context = init_fs_context,
	.kill_sb = kill_anon_super,
};

static struct vfsmount *inode_mount;

int prereg_lwk_init(void)
{
	inode_mount = kern_mount(&inode_fs);
	return PTR_ERR_OR_ZERO(inode_mount);
}

void prereg_lwk_exit(void)
{
	kern_unmount(inode_mount);
}

struct prereg_lwk *prereg_lwk_new(void)
{
	struct prereg_lwk *lwk;
	struct inode *inode;

	inode = alloc_anon_inode(inode_mount->mnt_sb);
	if (IS_ERR(inode))
		return ERR_CAST(inode);
	lwk = kvzalloc(sizeof(*lwk), GFP_KERNEL_ACCOUNT);
	if (!lwk) {
		iput(inode);
		return ERR_PTR(-ENOMEM);
	}

	kref_init(&lwk->references);
	lwk->inode = inode;
	init_rwsem(&lwk->lock);
	lwk->page_table = RB_ROOT_CACHED;
	prereg_delegator_init(&lwk->delegator);
	return lwk;
}

static void free_lwk(struct kref *references)
{
	struct prereg_lwk *lwk = container_of(references, struct prereg_lwk, references);

	prereg_delegator_destroy(&lwk->delegator);
	prereg_partition_free_tables(&lwk->partition);
	if (lwk->program_mm)
		mmdrop(lwk->program_mm);
	if (lwk->proxy_mm)
		mmdrop(lwk->proxy_mm);
	iput(lwk->inode);
	kvfree(lwk);
}

void prereg_lwk_put(struct prereg_lwk *lwk)
{
	kref_put(&lwk->references, free_lwk);
}

int prereg_lwk_create(struct prereg_lwk *lwk, const struct prereg_create __user *argument)
{
	struct prereg_create create;
	int error = -EBUSY;

	if (copy_from_user(&create, argument, sizeof(create)))
		return -EFAULT;
	if (create.abi != PREREG_ABI)
		return -EPROTO;
	if (create.flags || !prereg_pages_fit(0, create.bytes, ULONG_MAX) ||
	    create.span > PREREG_MAX_SPAN || !prereg_pages_fit(create.base, create.span, TASK_SIZE))
		return -EINVAL;

	if (down_write_killable(&lwk->lock))
		return -EINTR;
	if (!lwk->program_mm)
		error = prereg_partition_reserve(&lwk->partition, create.bytes >> PAGE_SHIFT);
	if (!error) {
		lwk->base = create.base;
		lwk->span = create.span;
		mmgrab(current->mm);
		/* Pairs with the acquire in prereg_lwk_is_created(). */
		smp_store_release(&lwk->program_mm, current->mm);
	}
	up_write(&lwk->lock);
	return error;
}

void prereg_lwk_shut_down(struct prereg_lwk *lwk)
{
	prereg_delegator_end(&lwk->delegator);

	down_write(&lwk->lock);
	if (!lwk->shut_down) {
		lwk->shut_down = true;
		prereg_empty_proxy_mappings(lwk);
		prereg_partition_drop(&lwk->partition, 0, lwk->partition.page_count);
	}
	up_write(&lwk->lock);
}

int prereg_lwk_report(struct prereg_lwk *lwk, struct prereg_stats __user *argument)
{
	struct prereg_stats stats = {
		.calls = atomic64_read(&lwk->counters.calls),
		.pseudo_faults = atomic64_read(&lwk->counters.pseudo_faults),
		.ranges_applied = atomic64_read(&lwk->counters.ranges_applied),
		.clears = atomic64_read(&lwk->counters.clears),
	};

	return copy_to_user(argument, &stats, sizeof(stats)) ? -EFAULT : 0;
}
