/* SPDX-License-Identifier: GPL-2.0-only */
#ifndef PREREG_MAPPINGS_H
#define PREREG_MAPPINGS_H

#include "lwk.h"

int prereg_mmap_program(struct file *file, struct vm_area_struct *vma);
int prereg_mmap_proxy(struct file *file, struct vm_area_struct *vma);
void prereg_apply_unmaps(struct prereg_lwk *lwk, const struct prereg_unmaps *unmaps);
void prereg_empty_proxy_mappings(struct prereg_lwk *lwk);

#endif
