export interface Finding {
  /** Only `fail` stops RDMA from working. */
  status: 'ok' | 'warn' | 'fail' | 'skip';
  summary: string;
  remedy: readonly string[];
}

export function finding(status: Finding['status'], summary: string, remedy: readonly string[] = []): Finding {
  return { status, summary, remedy: [...new Set(remedy)] };
}
