import type { RdmaError } from '../../base/errors.js';
import type { Engine } from '../engine.js';
import type { Group } from '../group.js';
import type { Job } from '../job.js';
import { isOneHost } from '../launch/hosts.js';
import { LARGEST_TAG } from '../link.js';
import type { Openings } from '../shm-link/openings.js';
import type { Call } from './calls.js';
import { DirectReduction, type Stage } from './direct.js';
import { Failures, TAGS_PER_ERA } from './failures.js';
import type { Failure } from './notices.js';
import { type Plan, peersOf, planOf } from './plan.js';
import { type Host, Run } from './run.js';
import { Hosts } from './schedules/two-level.js';
import type { ScratchLender } from './scratch.js';
import { Switchboard } from './switchboard.js';

const KEPT_PLANS = 16;

/** The collectives of one communicator. They are numbered in the order of the calls, and the number is their tag. */
export class Channel implements Host {
  readonly engine: Engine;
  readonly group: Group;
  readonly context: number;
  readonly lender: ScratchLender;
  nextTag = 0;
  readonly #switchboard: Switchboard;
  readonly #failures: Failures;
  /** The run that started while no other was under way, kept out of the map as it is usually the only one. */
  #lone: Run | undefined = undefined;
  readonly #runs = new Map<number, Run>();
  /** The latest first. */
  readonly #plans: { signature: number; shape: number; plan: Plan }[] = [];
  /** Set if all the members are on this host, and share memory. */
  readonly #openings: Openings | undefined;
  #closed: RdmaError | undefined = undefined;

  constructor(job: Job, group: Group) {
    this.engine = job.engine;
    this.group = group;
    this.context = group.contextOf(group.rank) + 1;
    const { locality } = job;
    if (locality !== undefined) {
      const hostOf = (rank: number): number => locality.hostOf(group.worldRankOf(rank));
      group.hosts = Hosts.of(group.size, hostOf);
      this.#openings = isOneHost(hostOf, group.size) ? locality.openings : undefined;
    }
    this.#failures = new Failures(job.engine, group);
    this.#switchboard = Switchboard.of(job);
    this.lender = this.#switchboard.lender;
    this.#switchboard.connect(this.context, (notice, from) => {
      if (group.rankOf(from) >= 0) this.#learn(notice);
    });
  }

  start(call: Call, resolve: () => void, reject: (error: RdmaError) => void): void {
    const tag = this.nextTag;
    this.nextTag = (tag + 1) & LARGEST_TAG;
    if (tag % TAGS_PER_ERA === 0) this.#failures.forgetFarFrom(tag);
    if (call.sharing === undefined || this.#openings === undefined) this.#run(call, tag, resolve, reject);
    else new DirectReduction(this.#stageOf(tag, this.#openings), call, resolve, reject).start();
  }

  #stageOf(tag: number, openings: Openings): Stage {
    return {
      group: this.group,
      openings,
      run: (call, resolve, reject) => this.#run(call, tag, resolve, reject),
      fail: (error) => this.#fail(tag, error),
      defer: (task) => this.engine.defer(task),
    };
  }

  #run(call: Call, tag: number, resolve: () => void, reject: (error: RdmaError) => void): void {
    const run = new Run(this, call, this.#planOf(call), tag, resolve, reject);
    if (this.#lone === undefined) this.#lone = run;
    else this.#runs.set(tag, run);
    const error = this.#failures.errorOf(tag) ?? this.#closed;
    if (error !== undefined) run.abort(error);
    run.start();
  }

  failed(run: Run, error: RdmaError): void {
    this.#fail(run.tag, error, peersOf(run.plan));
    if (this.#closed !== undefined) this.#failures.close(this.#closed);
  }

  ended(run: Run): void {
    if (run === this.#lone) this.#lone = undefined;
    else this.#runs.delete(run.tag);
  }

  /** Fails the collectives that are under way, on the other ranks too. */
  close(reason: RdmaError): void {
    this.#closed = reason;
    for (const run of [this.#lone, ...this.#runs.values()]) run?.abort(reason);
    this.#failures.close(reason);
    this.#switchboard.disconnect(this.context);
    this.engine.closeContext(this.context, reason);
  }

  #fail(tag: number, error: RdmaError, peers?: Set<number>): void {
    const lasting = error.rank !== undefined && this.engine.failures.get(error.rank) === error;
    this.#learn({ tag, error, lasting }, peers);
  }

  #learn(failure: Failure, peers?: Set<number>): void {
    const broken = this.#failures.lasting;
    this.#failures.spread(failure, peers);
    const runs = this.#failures.lasting === broken ? [this.#runs.get(failure.tag)] : this.#runs.values();
    for (const run of [this.#lone, ...runs]) {
      const error = run && this.#failures.errorOf(run.tag);
      if (error !== undefined) run?.abort(error);
    }
  }

  #planOf({ signature, shape, scheduleOf }: Call): Plan {
    for (const kept of this.#plans) if (kept.signature === signature && kept.shape === shape) return kept.plan;
    const plan = planOf(this.group.rank, this.group.size, scheduleOf);
    if (shape !== undefined && this.#plans.unshift({ signature, shape, plan }) > KEPT_PLANS) this.#plans.pop();
    return plan;
  }
}
