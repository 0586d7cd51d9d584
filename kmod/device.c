// SPDX-License-Identifier: GPL-2.0-only
/* /dev/prereg: the program's descriptor and the proxy's. See prereg_uapi.h. */
#include <linux/anon_inodes.h>
#include <linux/file.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/sched/mm.h>

#include "lwk.h"
#include "mappings.h"
#include "quota.h"

static long proxy_ioctl(struct file *file, unsigned int command, unsigned long value)
{
	struct prereg_lwk *lwk = file->private_data;
	void __user *argument = (void __user *)value;

	if (current->mm != lwk->proxy_mm)
		return -EPERM;

	switch (command) {
	case PREREG_AWAIT:
		return prereg_delegator_await(lwk, argument);
	case PREREG_ANSWER:
		return prereg_delegator_answer(&lwk->delegator, argument);
	default:
		return -ENOTTY;
	}
}

static int proxy_release(struct inode *inode, struct file *file)
{
	struct prereg_lwk *lwk = file->private_data;

	prereg_delegator_end(&lwk->delegator);
	prereg_lwk_put(lwk);
	return 0;
}

static const struct file_operations proxy_file_operations = {
	.owner = THIS_MODULE,
	.unlocked_ioctl = proxy_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
	.mmap = prereg_mmap_proxy,
	.release = proxy_release,
};

static struct file *new_proxy_file(struct prereg_lwk *lwk)
{
	struct file *file;

	if (current->mm == lwk->program_mm)
		return ERR_PTR(-EPERM);
	if (lwk->proxy_mm)
		return ERR_PTR(-EBUSY);
	if (lwk->shut_down)
		return ERR_PTR(-ESHUTDOWN);

	file = anon_inode_getfile("[prereg-proxy]", &proxy_file_operations, lwk, O_RDWR);
	if (IS_ERR(file))
		return file;
	file->f_mapping = lwk->inode->i_mapping;
	kref_get(&lwk->references);
	mmgrab(current->mm);
	lwk->proxy_mm = current->mm;
	return file;
}

static int become_proxy(struct prereg_lwk *lwk)
{
	int fd = get_unused_fd_flags(O_CLOEXEC);
	struct file *file;

	if (fd < 0)
		return fd;

	down_write(&lwk->lock);
	file = new_proxy_file(lwk);
	up_write(&lwk->lock);
	if (IS_ERR(file)) {
		put_unused_fd(fd);
		return PTR_ERR(file);
	}
	fd_install(fd, file);
	return fd;
}

static long program_ioctl(struct file *file, unsigned int command, unsigned long value)
{
	struct prereg_lwk *lwk = file->private_data;
	void __user *argument = (void __user *)value;

	if (command == PREREG_CREATE)
		return file->f_mode & FMODE_WRITE ? prereg_lwk_create(lwk, argument) : -EBADF;
	if (!prereg_lwk_is_created(lwk))
		return _IOC_TYPE(command) == PREREG_IOCTL ? -ENXIO : -ENOTTY;

	switch (command) {
	case PREREG_GET_REGIONS:
		return prereg_partition_report(&lwk->partition, argument);
	case PREREG_GET_STATS:
		return prereg_lwk_report(lwk, argument);
	case PREREG_BECOME_PROXY:
		return become_proxy(lwk);
	case PREREG_CALL:
		return prereg_delegator_call(lwk, argument);
	case PREREG_COLLECT:
		return prereg_delegator_collect(&lwk->delegator, argument);
	case PREREG_SHUT_DOWN:
		prereg_lwk_shut_down(lwk);
		return 0;
	default:
		return -ENOTTY;
	}
}

static __poll_t program_poll(struct file *file, poll_table *table)
{
	struct prereg_lwk *lwk = file->private_data;
	__poll_t events = prereg_delegator_poll(&lwk->delegator, file, table);

	return prereg_lwk_is_created(lwk) ? events : EPOLLIN | EPOLLERR;
}

static int program_open(struct inode *inode, struct file *file)
{
	struct prereg_lwk *lwk = prereg_lwk_new();

	if (IS_ERR(lwk))
		return PTR_ERR(lwk);
	file->private_data = lwk;
	file->f_mapping = lwk->inode->i_mapping;
	return nonseekable_open(inode, file);
}

static int program_release(struct inode *inode, struct file *file)
{
	struct prereg_lwk *lwk = file->private_data;

	prereg_lwk_shut_down(lwk);
	prereg_lwk_put(lwk);
	return 0;
}

static const struct file_operations program_file_operations = {
	.owner = THIS_MODULE,
	.open = program_open,
	.unlocked_ioctl = program_ioctl,
	.compat_ioctl = compat_ptr_ioctl,
	.mmap = prereg_mmap_program,
	.poll = program_poll,
	.release = program_release,
};

static struct miscdevice device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "prereg",
	.fops = &program_file_operations,
	.mode = 0660,
};

static int __init prereg_init(void)
{
	int error;

	prereg_quota_init();
	error = prereg_lwk_init();
	if (error)
		return error;
	error = misc_register(&device);
	if (error)
		prereg_lwk_exit();
	return error;
}

static void __exit prereg_exit(void)
{
	misc_deregister(&device);
	prereg_lwk_exit();
}

module_init(prereg_init);
module_exit(prereg_exit);

MODULE_DESCRIPTION("Memory partitions and call delegation for rdma-prereg");
MODULE_LICENSE("GPL");
