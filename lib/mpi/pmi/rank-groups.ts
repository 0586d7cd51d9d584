import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';

/** Reads lines of a rank and its group, or of a rank alone once it has ended. When its input ends, it kills the rest. */
const WATCHDOG = `
while read -r rank group; do eval "group$rank=$group"; done
rank=0
while [ $rank -lt "$1" ]; do
  eval "group=\\$group$rank"
  [ -z "$group" ] || kill -s KILL -- "-$group"
  rank=$((rank + 1))
done`;

function signalGroup(group: number, signal: NodeJS.Signals): void {
  try {
    process.kill(-group, signal);
  } catch {
    // It has no member left.
  }
}

/** The ranks' process groups. A shell outlives this process to end them, since SIGKILL cannot be handled. */
export class RankGroups {
  readonly #groups = new Map<number, number>();
  readonly #watchdog: ChildProcess;

  private constructor(watchdog: ChildProcess) {
    this.#watchdog = watchdog;
    watchdog.stdin?.on('error', () => {});
  }

  static async create(size: number): Promise<RankGroups> {
    const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'prereg-watchdog', String(size)], {
      env: {},
      stdio: ['pipe', 'ignore', 'ignore'],
      detached: true,
    });
    await once(watchdog, 'spawn');
    return new RankGroups(watchdog);
  }

  add(rank: number, group: number): void {
    this.#groups.set(rank, group);
    this.#watchdog.stdin?.write(`${rank} ${group}\n`);
  }

  signal(signal: NodeJS.Signals): void {
    for (const group of this.#groups.values()) signalGroup(group, signal);
  }

  /** Kills what an ended rank left running, and forgets its number, which the system may now give to another. */
  remove(rank: number): void {
    signalGroup(this.#groups.get(rank) as number, 'SIGKILL');
    this.#groups.delete(rank);
    this.#watchdog.stdin?.write(`${rank}\n`);
  }

  close(): void {
    this.#watchdog.stdin?.end();
  }
}
