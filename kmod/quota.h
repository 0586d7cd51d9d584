/* SPDX-License-Identifier: GPL-2.0-only */
#ifndef PREREG_QUOTA_H
#define PREREG_QUOTA_H

struct prereg_account;

void prereg_quota_init(void);
struct prereg_account *prereg_quota_charge(unsigned long pages);
void prereg_quota_refund(struct prereg_account *account, unsigned long pages);

#endif
