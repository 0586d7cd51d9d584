// SPDX-License-Identifier: GPL-2.0-only
/*
 * The caps on reserved memory, for each user and in total. RLIMIT_MEMLOCK would
 * not do: it counts by process, and registration charges it already.
 */
#include <linux/cred.h>
#include <linux/mm.h>
#include <linux/moduleparam.h>
#include <linux/mutex.h>
#include <linux/slab.h>

#include "quota.h"

#define PAGES_PER_MB (1UL << (20 - PAGE_SHIFT))
#define LIMIT_UNSET UINT_MAX

static unsigned int user_limit_mb = LIMIT_UNSET;
module_param(user_limit_mb, uint, 0644);
MODULE_PARM_DESC(user_limit_mb, "MiB that one user may reserve (default: a third of RAM)");

static unsigned int total_limit_mb = LIMIT_UNSET;
module_param(total_limit_mb, uint, 0644);
MODULE_PARM_DESC(total_limit_mb, "MiB that all users may reserve (default: half of RAM)");

/* Exists while its user holds pages. */
struct prereg_account {
	struct list_head link;
	kuid_t uid;
	unsigned long pages;
};

static DEFINE_MUTEX(quota_lock);
static LIST_HEAD(accounts);
static unsigned long total_pages;

void prereg_quota_init(void)
{
	unsigned long ram_mb = totalram_pages() / PAGES_PER_MB;

	if (user_limit_mb == LIMIT_UNSET)
		user_limit_mb = ram_mb / 3;
	if (total_limit_mb == LIMIT_UNSET)
		total_limit_mb = ram_mb / 2;
}

static struct prereg_account *find_account(kuid_t uid)
{
	struct prereg_account *account;

	list_for_each_entry(account, &accounts, link)
		if (uid_eq(account->uid, uid))
			return account;
	return NULL;
}

static bool exceeds(u64 pages, u64 limit_mb)
{
	return pages > limit_mb * PAGES_PER_MB;
}

/* Charges the calling user. The account lasts until all is refunded. */
struct prereg_account *prereg_quota_charge(unsigned long pages)
{
	struct prereg_account *account, *spare;
	u64 held;

	/* Not under the lock, where reclaim would stall every other user. */
	spare = kzalloc(sizeof(*spare), GFP_KERNEL);
	if (!spare)
		return ERR_PTR(-ENOMEM);
	spare->uid = current_uid();

	mutex_lock(&quota_lock);
	account = find_account(spare->uid);
	held = account ? account->pages : 0;
	if (exceeds(held + pages, READ_ONCE(user_limit_mb))) {
		account = ERR_PTR(-EDQUOT);
	} else if (exceeds((u64)total_pages + pages, READ_ONCE(total_limit_mb))) {
		account = ERR_PTR(-ENOSPC);
	} else {
		if (!account) {
			swap(account, spare);
			list_add(&account->link, &accounts);
		}
		account->pages += pages;
		total_pages += pages;
	}
	mutex_unlock(&quota_lock);

	kfree(spare);
	return account;
}

void prereg_quota_refund(struct prereg_account *account, unsigned long pages)
{
	/* An earlier refund may have been the account's last. */
	if (!pages)
		return;

	mutex_lock(&quota_lock);
	total_pages -= pages;
	account->pages -= pages;
	if (!account->pages) {
		list_del(&account->link);
		kfree(account);
	}
	mutex_unlock(&quota_lock);
}
