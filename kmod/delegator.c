// SPDX-License-Identifier: GPL-2.0-only
/* The delegator: carries calls to the proxy, and its answers back. */
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "lwk.h"
#include "mappings.h"

void prereg_delegator_init(struct prereg_delegator *delegator)
{
	unsigned int i;

	mutex_init(&delegator->handover);
	init_waitqueue_head(&delegator->proxy_threads);
	init_waitqueue_head(&delegator->pollers);
	spin_lock_init(&delegator->lock);
	INIT_LIST_HEAD(&delegator->queued);
	INIT_LIST_HEAD(&delegator->answered);
	for (i = 0; i < PREREG_MAX_CALLS; i++)
		init_waitqueue_head(&delegator->requests[i].waiter);
}

/* Answers that have arrived can still be collected. */
void prereg_delegator_end(struct prereg_delegator *delegator)
{
	unsigned int i;

	spin_lock(&delegator->lock);
	WRITE_ONCE(delegator->ended, true);
	for_each_set_bit(i, delegator->in_use, PREREG_MAX_CALLS)
		wake_up(&delegator->requests[i].waiter);
	spin_unlock(&delegator->lock);
	wake_up_all(&delegator->proxy_threads);
	wake_up_all(&delegator->pollers);
}

void prereg_delegator_destroy(struct prereg_delegator *delegator)
{
	struct prereg_request *request;

	list_for_each_entry(request, &delegator->queued, link)
		kfree(request->unmaps.ranges);
}

static struct prereg_request *find_request(struct prereg_delegator *delegator, u64 id)
{
	unsigned int i;

	for_each_set_bit(i, delegator->in_use, PREREG_MAX_CALLS)
		if (delegator->requests[i].message.id == id)
			return &delegator->requests[i];
	return NULL;
}

static void retire(struct prereg_delegator *delegator, struct prereg_request *request)
{
	__clear_bit(request - delegator->requests, delegator->in_use);
}

/* The caller frees the ranges, also after a failure. */
static int read_unmaps(struct prereg_lwk *lwk, const struct prereg_call *call,
		       struct prereg_unmaps *unmaps)
{
	size_t bytes = call->range_count * sizeof(*unmaps->ranges);
	unsigned int i;

	unmaps->all = call->flags & PREREG_CALL_CLEAR_ALL;
	unmaps->count = call->range_count;
	if (!unmaps->count)
		return 0;

	unmaps->ranges = kmalloc(bytes, GFP_KERNEL_ACCOUNT);
	if (!unmaps->ranges)
		return -ENOMEM;
	if (copy_from_user(unmaps->ranges, u64_to_user_ptr(call->ranges), bytes))
		return -EFAULT;
	for (i = 0; i < unmaps->count; i++)
		if (!prereg_lwk_contains(lwk, unmaps->ranges[i].address, unmaps->ranges[i].bytes))
			return -EINVAL;
	return 0;
}

static struct prereg_request *enqueue(struct prereg_delegator *delegator,
				      const struct prereg_call *call,
				      const struct prereg_unmaps *unmaps)
{
	struct prereg_request *request;
	unsigned int slot;

	spin_lock(&delegator->lock);
	slot = find_first_zero_bit(delegator->in_use, PREREG_MAX_CALLS);
	if (delegator->ended) {
		request = ERR_PTR(-EPIPE);
	} else if (find_request(delegator, call->message.id)) {
		request = ERR_PTR(-EEXIST);
	} else if (slot == PREREG_MAX_CALLS) {
		request = ERR_PTR(-EAGAIN);
	} else {
		__set_bit(slot, delegator->in_use);
		request = &delegator->requests[slot];
		request->state = PREREG_QUEUED;
		request->has_waiter = call->flags & PREREG_CALL_WAIT;
		request->message = call->message;
		request->unmaps = *unmaps;
		list_add_tail(&request->link, &delegator->queued);
	}
	spin_unlock(&delegator->lock);
	return request;
}

static int wait_for_answer(struct prereg_delegator *delegator, struct prereg_request *request,
			   struct prereg_message *answer)
{
	int error = 0;

	wait_event_killable(request->waiter, READ_ONCE(request->state) == PREREG_ANSWERED ||
					     READ_ONCE(delegator->ended));

	spin_lock(&delegator->lock);
	if (request->state == PREREG_ANSWERED) {
		*answer = request->message;
		retire(delegator, request);
	} else {
		/* It stays, as a call that did not wait: later ones rely on its unmaps. */
		request->has_waiter = false;
		error = delegator->ended ? -EPIPE : -EINTR;
	}
	spin_unlock(&delegator->lock);
	return error;
}

int prereg_delegator_call(struct prereg_lwk *lwk, struct prereg_call __user *argument)
{
	struct prereg_delegator *delegator = &lwk->delegator;
	struct prereg_unmaps unmaps = {};
	struct prereg_request *request;
	struct prereg_call call;
	int error;

	if (copy_from_user(&call, argument, sizeof(call)))
		return -EFAULT;
	if (call.flags & ~(PREREG_CALL_WAIT | PREREG_CALL_CLEAR_ALL) ||
	    call.range_count > PREREG_MAX_RANGES)
		return -EINVAL;

	error = read_unmaps(lwk, &call, &unmaps);
	request = error ? ERR_PTR(error) : enqueue(delegator, &call, &unmaps);
	if (IS_ERR(request)) {
		kfree(unmaps.ranges);
		return PTR_ERR(request);
	}

	if (!(call.flags & PREREG_CALL_WAIT)) {
		wake_up_interruptible(&delegator->proxy_threads);
		return 0;
	}
	/* We are about to sleep, so the proxy may have this CPU. */
	wake_up_interruptible_sync(&delegator->proxy_threads);
	error = wait_for_answer(delegator, request, &call.message);
	if (error)
		return error;
	return copy_to_user(&argument->message, &call.message, sizeof(call.message)) ? -EFAULT : 0;
}

int prereg_delegator_collect(struct prereg_delegator *delegator,
			     struct prereg_message __user *argument)
{
	struct prereg_request *request;
	int error;

	spin_lock(&delegator->lock);
	request = list_first_entry_or_null(&delegator->answered, struct prereg_request, link);
	if (request)
		list_del(&request->link);
	error = delegator->ended ? -EPIPE : -EAGAIN;
	spin_unlock(&delegator->lock);
	if (!request)
		return error;

	error = copy_to_user(argument, &request->message, sizeof(*argument)) ? -EFAULT : 0;

	spin_lock(&delegator->lock);
	if (error)
		list_add(&request->link, &delegator->answered);
	else
		retire(delegator, request);
	spin_unlock(&delegator->lock);
	if (error)
		wake_up_all(&delegator->pollers);
	return error;
}

__poll_t prereg_delegator_poll(struct prereg_delegator *delegator, struct file *file,
			       poll_table *table)
{
	bool ready;

	poll_wait(file, &delegator->pollers, table);
	spin_lock(&delegator->lock);
	ready = delegator->ended || !list_empty(&delegator->answered);
	spin_unlock(&delegator->lock);
	return ready ? EPOLLIN | EPOLLRDNORM : 0;
}

/*
 * Gives the proxy the oldest call, which stays in the queue until that has
 * worked. Only the holder of the handover mutex touches a queued request.
 */
static int hand_over(struct prereg_lwk *lwk, struct prereg_message __user *argument)
{
	struct prereg_delegator *delegator = &lwk->delegator;
	struct prereg_request *request;
	bool ended;

	spin_lock(&delegator->lock);
	ended = delegator->ended;
	request = list_first_entry_or_null(&delegator->queued, struct prereg_request, link);
	spin_unlock(&delegator->lock);
	if (ended)
		return -ESHUTDOWN;
	if (!request)
		return -EAGAIN;

	prereg_apply_unmaps(lwk, &request->unmaps);
	kfree(request->unmaps.ranges);
	request->unmaps = (struct prereg_unmaps){};
	if (copy_to_user(argument, &request->message, sizeof(*argument)))
		return -EFAULT;

	atomic64_inc(&lwk->counters.calls);
	spin_lock(&delegator->lock);
	list_del(&request->link);
	WRITE_ONCE(request->state, PREREG_HELD);
	spin_unlock(&delegator->lock);
	return 0;
}

int prereg_delegator_await(struct prereg_lwk *lwk, struct prereg_message __user *argument)
{
	struct prereg_delegator *delegator = &lwk->delegator;
	int error;

	do {
		if (wait_event_interruptible_exclusive(delegator->proxy_threads,
						       !list_empty(&delegator->queued) ||
						       READ_ONCE(delegator->ended)) ||
		    mutex_lock_killable(&delegator->handover)) {
			error = -EINTR;
			break;
		}
		error = hand_over(lwk, argument);
		mutex_unlock(&delegator->handover);
	} while (error == -EAGAIN);

	/* A call wakes one thread only, and this one may have used that up. */
	if (error && !list_empty(&delegator->queued))
		wake_up_interruptible(&delegator->proxy_threads);
	return error;
}

int prereg_delegator_answer(struct prereg_delegator *delegator,
			    const struct prereg_message __user *argument)
{
	struct prereg_request *request;
	struct prereg_message answer;
	bool has_waiter;

	if (copy_from_user(&answer, argument, sizeof(answer)))
		return -EFAULT;

	spin_lock(&delegator->lock);
	request = find_request(delegator, answer.id);
	if (!request || request->state != PREREG_HELD) {
		spin_unlock(&delegator->lock);
		return -ENOENT;
	}
	request->message = answer;
	WRITE_ONCE(request->state, PREREG_ANSWERED);
	has_waiter = request->has_waiter;
	if (!has_waiter)
		list_add_tail(&request->link, &delegator->answered);
	spin_unlock(&delegator->lock);

	/* If the slot has been reused by now, its new waiter just sleeps again. */
	if (has_waiter)
		__wake_up_sync(&request->waiter, TASK_NORMAL);
	else
		wake_up_all(&delegator->pollers);
	return 0;
}
