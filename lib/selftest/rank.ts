// One rank's part in `prereg selftest`. It reports each step to the process that watches it, which ends it if it hangs.
import { hostname } from 'node:os';
import { toRdmaError } from '../base/errors.js';
import { init } from '../mpi/init.js';
import { rendezvousIn } from '../mpi/pmi/find-launcher.js';
import type { TransportChoice } from '../mpi/transport/transport.js';
import type { World } from '../mpi/world.js';
import { type Device, openDeviceAs } from '../verbs/device.js';
import { portName } from '../verbs/port-choice.js';
import {
  type CheckName,
  type Finding,
  faultFrom,
  faultOf,
  PORT_CHECKS,
  type Verdict,
  Verifier,
  type Where,
  WORLD_CHECKS,
} from './check.js';
import { PortChecks } from './port-checks.js';
import { WorldChecks } from './world-checks.js';

export interface RankSettings {
  /** For each call. */
  readonly timeoutMs: number;
  readonly transport: TransportChoice | undefined;
  /** Whether rank 0 is to collect the others' findings, since no one process watches them all. */
  readonly gathers: boolean;
}

export interface Job {
  readonly ranks: number;
  readonly hosts: number;
  readonly transport: string;
}

/** Each has one field besides the rank. */
export interface RankEvent {
  readonly rank: number;
  readonly begin?: { readonly check: CheckName } & Where;
  readonly finding?: Finding;
  readonly job?: Job;
  /** Its last, with whether rank 0 has all its failures. */
  readonly end?: { readonly delivered: boolean };
}

/** Above those of the checks. */
const FINDINGS_TAG = 1000;
/** A rank may be late by the timeout of one check, and of the next. */
const LATE_TIMEOUTS = 2;

/** What launchers say before `init`. */
export function rankInEnvironment(env: NodeJS.ProcessEnv): number {
  const { PMI_FD, PMI_RANK, PMIX_RANK } = env;
  if (env.PREREG_RENDEZVOUS) return rendezvousIn(env).rank;
  return Number(PMI_FD ? PMI_RANK : (PMIX_RANK ?? PMI_RANK)) || 0;
}

/** The same for the rank within its host, under MPICH, Open MPI or Slurm. */
function localRankInEnvironment(env: NodeJS.ProcessEnv): number {
  return (
    Number(env.MPI_LOCALRANKID ?? env.OMPI_COMM_WORLD_LOCAL_RANK ?? env.SLURM_LOCALID ?? rankInEnvironment(env)) || 0
  );
}

export class SelftestRank {
  readonly #settings: RankSettings;
  readonly #emit: (event: RankEvent) => void;
  readonly #findings: Finding[] = [];
  #rank = rankInEnvironment(process.env);
  #where: Where = { host: hostname(), port: '' };

  constructor(settings: RankSettings, emit: (event: RankEvent) => void) {
    this.#settings = settings;
    this.#emit = emit;
  }

  async run(): Promise<void> {
    const { transport, timeoutMs, gathers } = this.#settings;
    const hasDevice = transport !== 'shm' && transport !== 'tcp' && (await this.#checkPort());
    this.#skipRest(PORT_CHECKS, `the transport is ${transport === 'tcp' ? 'TCP' : 'shared memory'}`);
    // Through the NIC even within a host, so that every rank's port is tried.
    const world = await this.#checkWorld(transport ?? (hasDevice ? 'verbs' : 'auto'));
    const delivered = world !== undefined && gathers && (await this.#gather(world));
    const isWhole = this.#findings.every(({ status }) => status !== 'fail');
    await this.#inTurn(['close'], async () => {
      const closing = world?.close({ timeoutMs });
      if (isWhole) return (closing as Promise<void>).then(() => 'every rank has ended cleanly');
      await closing?.catch(() => {});
      return { skipped: 'an earlier check has failed' };
    });
    this.#emit({ rank: this.#rank, end: { delivered: delivered && this.#findings.at(-1)?.status !== 'fail' } });
  }

  /** Says whether the device has opened. */
  async #checkPort(): Promise<boolean> {
    let device: Device | undefined;
    let checks: PortChecks | undefined;
    const open = (): Verdict => {
      device = openDeviceAs(this.#settings.gathers ? localRankInEnvironment(process.env) : this.#rank);
      this.#where = { host: hostname(), port: portName(device) };
      checks = new PortChecks(device, this.#settings.timeoutMs);
      return `${portName(device)}${device.emulated ? ', which is emulated soft-RoCE' : ''}`;
    };
    await this.#inTurn(PORT_CHECKS, (name, verify) =>
      name === 'device' ? open() : (checks as PortChecks)[name](verify),
    );
    device?.close();
    return device !== undefined;
  }

  async #checkWorld(transport: TransportChoice): Promise<World | undefined> {
    const { timeoutMs } = this.#settings;
    let world: World | undefined;
    const join = async (): Promise<Verdict> => {
      world = await init({ transport, timeoutMs: LATE_TIMEOUTS * timeoutMs });
      const { host, port } = await world.profileOf(world.rank);
      this.#rank = world.rank;
      this.#where = { host, port };
      return this.#describe(world);
    };
    await this.#inTurn(WORLD_CHECKS, (name, verify) => {
      if (name === 'init') return join();
      return world?.size === 1
        ? { skipped: 'there is one rank' }
        : new WorldChecks(world as World, timeoutMs)[name](verify);
    });
    return world;
  }

  #describe(world: World): Verdict {
    const job = { ranks: world.size, hosts: world.hostCount, transport: world.transport };
    this.#emit({ rank: this.#rank, job });
    const count = (number: number, noun: string): string => `${number} ${noun}${number === 1 ? '' : 's'}`;
    return `${count(job.ranks, 'rank')} on ${count(job.hosts, 'host')}, over ${job.transport}`;
  }

  /** It goes on after wrong data, but not after an error, which the next checks would only repeat. */
  async #inTurn<Name extends CheckName>(
    names: readonly Name[],
    run: (name: Name, verify: Verifier) => Verdict | Promise<Verdict>,
  ): Promise<void> {
    for (const check of names) {
      this.#emit({ rank: this.#rank, begin: { check, ...this.#where } });
      const verify = new Verifier();
      let verdict: Verdict = '';
      let fault: Finding['fault'];
      try {
        verdict = await run(check, verify);
      } catch (thrown) {
        fault = faultFrom(thrown);
      }
      const shown = verify.fault ?? fault;
      if (shown !== undefined) this.#note({ check, status: 'fail', summary: '', fault: shown });
      else if (typeof verdict === 'string') this.#note({ check, status: 'ok', summary: verdict });
      else this.#note({ check, status: 'skip', summary: verdict.skipped });
      if (fault !== undefined) return this.#skipRest(names, `it waits for the ${check} check to pass`);
    }
  }

  #skipRest(names: readonly CheckName[], summary: string): void {
    for (const check of names) {
      if (!this.#findings.some((finding) => finding.check === check)) this.#note({ check, status: 'skip', summary });
    }
  }

  #note(result: Omit<Finding, 'rank' | keyof Where>): void {
    const finding = { ...result, rank: this.#rank, ...this.#where };
    this.#findings.push(finding);
    this.#emit({ rank: this.#rank, finding });
  }

  /** Says whether rank 0 has this rank's findings. */
  async #gather(world: World): Promise<boolean> {
    const options = { tag: FINDINGS_TAG, timeoutMs: LATE_TIMEOUTS * this.#settings.timeoutMs };
    if (world.rank > 0) {
      const steps = [world.sendValue(this.#findings, { to: 0, ...options }), world.recvValue({ from: 0, ...options })];
      return Promise.all(steps).then(
        () => true,
        () => false,
      );
    }
    const collect = async (from: number): Promise<void> => {
      try {
        const { value } = await world.recvValue<Finding[]>({ from, ...options });
        for (const finding of value) this.#emit({ rank: 0, finding });
        // The answer lets that rank stay silent. Without it, it prints its own failures.
        world.sendValue(true, { to: from, ...options }).catch(() => {});
      } catch (thrown) {
        const { host, port } = await world.profileOf(from);
        const { code, message } = toRdmaError(thrown);
        const fault = faultOf(code, `Its results did not reach rank 0. ${message}`);
        this.#emit({
          rank: 0,
          finding: { check: 'links', rank: from, host, port, status: 'fail', summary: '', fault },
        });
      }
    };
    await Promise.all(Array.from({ length: world.size - 1 }, (_, index) => collect(index + 1)));
    return true;
  }
}
