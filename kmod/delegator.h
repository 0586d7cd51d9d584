/* SPDX-License-Identifier: GPL-2.0-only */
#ifndef PREREG_DELEGATOR_H
#define PREREG_DELEGATOR_H

#include <linux/mutex.h>
#include <linux/poll.h>
#include <linux/spinlock.h>
#include <linux/wait.h>

#include "prereg_uapi.h"

struct prereg_lwk;

/* What must leave the pseudo mapping before the proxy gets a call. */
struct prereg_unmaps {
	struct prereg_range *ranges;
	unsigned int count;
	bool all;
};

enum prereg_request_state {
	PREREG_QUEUED,
	PREREG_HELD,		/* by the proxy */
	PREREG_ANSWERED,
};

struct prereg_request {
	struct list_head link;	/* in queued or answered, or in neither */
	enum prereg_request_state state;
	bool has_waiter;
	wait_queue_head_t waiter;
	struct prereg_message message;
	struct prereg_unmaps unmaps;
};

struct prereg_delegator {
	/* Held while a call goes to the proxy, so that none overtakes its unmaps. */
	struct mutex handover;
	wait_queue_head_t proxy_threads;
	wait_queue_head_t pollers;

	spinlock_t lock;	/* guards the rest */
	bool ended;
	struct list_head queued;
	struct list_head answered;
	DECLARE_BITMAP(in_use, PREREG_MAX_CALLS);
	struct prereg_request requests[PREREG_MAX_CALLS];
};

void prereg_delegator_init(struct prereg_delegator *delegator);
void prereg_delegator_end(struct prereg_delegator *delegator);
void prereg_delegator_destroy(struct prereg_delegator *delegator);

int prereg_delegator_call(struct prereg_lwk *lwk, struct prereg_call __user *argument);
int prereg_delegator_collect(struct prereg_delegator *delegator,
			     struct prereg_message __user *argument);
__poll_t prereg_delegator_poll(struct prereg_delegator *delegator, struct file *file,
			       poll_table *table);

int prereg_delegator_await(struct prereg_lwk *lwk, struct prereg_message __user *argument);
int prereg_delegator_answer(struct prereg_delegator *delegator,
			    const struct prereg_message __user *argument);

#endif
