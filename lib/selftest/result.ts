// The result of `prereg selftest`, from the events of its ranks.
import { describeRank } from '../mpi/business-card.js';
import { CHECKS, type CheckName, type Fault, type Finding, type Where } from './check.js';
import type { Job, RankEvent } from './rank.js';

export interface CheckResult {
  readonly name: CheckName;
  readonly status: Finding['status'];
  readonly summary: string;
  readonly failures: readonly ({ readonly rank: number } & Where & Fault)[];
}

export interface SelftestResult extends Partial<Job> {
  readonly ok: boolean;
  readonly checks: readonly CheckResult[];
}

/** The text shows so many failures of one check. */
const MAX_SHOWN = 8;
const NAME_WIDTH = Math.max(...CHECKS.map(({ length }) => length)) + 2;
const STATUS_WIDTH = 6;

export class Collector {
  /** The ranks that have ended, with whether rank 0 has their failures. */
  readonly ended = new Map<number, boolean>();
  readonly #findings: Finding[] = [];
  /** The check that each rank is in, or was in last. */
  readonly #latest = new Map<number, NonNullable<RankEvent['begin']>>();
  #job: Job | undefined;

  add({ rank, begin, finding, job, end }: RankEvent): void {
    if (begin !== undefined) this.#latest.set(rank, begin);
    if (finding !== undefined) this.#findings.push(finding);
    if (end !== undefined) this.ended.set(rank, end.delivered);
    this.#job ??= job;
  }

  /** For a rank that will say no more. `host` serves if it has said nothing. */
  fail(rank: number, host: string, fault: Fault): void {
    const place = this.#latest.get(rank) ?? { check: CHECKS[0], host, port: '' };
    this.#findings.push({ ...place, rank, status: 'fail', summary: '', fault });
    this.ended.set(rank, false);
  }

  result(): SelftestResult {
    const checks = CHECKS.map((name) =>
      merge(
        name,
        this.#findings.filter(({ check }) => check === name),
      ),
    );
    return { ok: checks.every(({ status }) => status !== 'fail'), ...this.#job, checks };
  }
}

function merge(name: CheckName, findings: readonly Finding[]): CheckResult {
  const byRank = findings.toSorted((one, other) => one.rank - other.rank);
  const failures = byRank.flatMap(({ rank, host, port, fault }) => (fault ? { rank, host, port, ...fault } : []));
  const failed = new Set(failures.map(({ rank }) => rank)).size;
  if (failed > 0) return { name, status: 'fail', summary: `on ${failed} rank${failed === 1 ? '' : 's'}`, failures };
  const passed = byRank.filter(({ status }) => status === 'ok');
  const summaries = new Set((passed.length > 0 ? passed : byRank).map(({ summary }) => summary));
  const summary = [...summaries].join('; ') || 'it was not reached';
  return { name, status: passed.length > 0 ? 'ok' : 'skip', summary, failures };
}

export function formatCheck({ name, status, summary, failures }: CheckResult): string {
  const shown = failures.slice(0, MAX_SHOWN);
  const details = [
    ...shown.map((failure) => `${describeRank(failure.rank, failure)}: ${failure.message} [${failure.code}]`),
    ...(failures.length > shown.length ? [`and ${failures.length - shown.length} more, which --json lists`] : []),
    ...new Set(failures.map(({ remedy }) => `Remedy: ${remedy}`)),
  ];
  const indented = details.map((line) => ' '.repeat(STATUS_WIDTH + 2) + line);
  return [status.padEnd(STATUS_WIDTH) + name.padEnd(NAME_WIDTH) + summary, ...indented].join('\n');
}

export function formatResult({ ok, checks }: SelftestResult): string {
  const verdict = ok ? 'Every byte was right.' : 'The selftest has failed. Start with the first check that fails.';
  return [...checks.map(formatCheck), '', verdict].join('\n');
}
