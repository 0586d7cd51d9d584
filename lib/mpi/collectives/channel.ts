import type { Deadline } from '../../base/deadline.js';
import { RdmaError } from '../../base/errors.js';
import type { Engine } from '../engine.js';
import { cutOffError } from '../errors.js';
import type { Group } from '../group.js';
import type { Job } from '../job.js';
import { MAX_TAG } from '../link.js';
import { describePending } from '../pending.js';
import { isOneHost } from '../pmi/hosts.js';
import type { Openings } from '../shm-link/openings.js';
import { Hosts } from './algorithms/two-level.js';
import type { Call } from './calls.js';
import { DirectReduction, type Stage } from './direct.js';
import { Failures } from './failures.js';
import { Hub } from './hub.js';
import type { Failure } from './notices.js';
import { type Plan, peersOf, planOf } from './plan.js';
import { type Host, Run } from './run.js';
import type { ScratchLender } from './scratch.js';

const KEPT_PLANS = 16;
const GRACE_MS = 1000;

/** The collectives of one communicator. They are numbered in the order of the calls, and the number is their tag. */
export class Channel implements Host {
  readonly engine: Engine;
  readonly group: Group;
  readonly context: number;
  readonly lender: ScratchLender;
  nextTag = 0;
  readonly #hub: Hub;
  readonly #failures: Failures;
  /** The run that started while no other was under way, kept out of the map as it is usually the only one. */
  #lone: Run | undefined = undefined;
  readonly #runs = new Map<number, Run>();
  /** The tags of the direct reductions under way, which have no run between their phases. */
  readonly #direct = new Set<number>();
  /** The latest first. */
  readonly #plans: { signature: number; shape: number; plan: Plan }[] = [];
  /** Set if all the members are on this host, and share memory. */
  readonly #openings: Openings | undefined;
  readonly #sparePasses: Float64Array[] = [];
  readonly #patient = new Set<number>();
  /** The first of a member. */
  #death: RdmaError | undefined = undefined;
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
    this.#hub = Hub.of(job);
    this.lender = this.#hub.lender;
    this.#hub.connect(this.context, (notice, from) => {
      if (group.rankOf(from) >= 0) this.#learn(notice);
    });
    for (const [peer, error] of job.engine.failures) this.#onPeerFailure(peer, error);
    job.engine.onPeerFailure.add(this.#onPeerFailure);
  }

  /** Like `start`, for a call that may be given up. */
  startPatiently(call: Call, deadline: Deadline, resolve: () => void, reject: (error: RdmaError) => void): void {
    const tag = this.nextTag;
    let grace: NodeJS.Timeout | undefined;
    const stop = deadline.watch(
      () => describePending(this.engine),
      (error) => {
        stop();
        // The other ranks get this error too.
        const shared = new RdmaError(error.code, error.message, { rank: this.engine.rank, cause: error.cause });
        grace = setTimeout(() => this.#cutOff(tag, shared), GRACE_MS);
        this.#fail(tag, shared);
      },
    );
    const end = (): void => {
      stop();
      clearTimeout(grace);
      this.#patient.delete(tag);
    };
    this.#patient.add(tag);
    new Promise<void>((done, failed) => this.start(call, done, failed)).finally(end).then(resolve, reject);
  }

  isPatient(tag: number): boolean {
    return this.#patient.size > 0 && this.#patient.has(tag);
  }

  start(call: Call, resolve: () => void, reject: (error: RdmaError) => void): void {
    const tag = this.nextTag;
    if (this.#death !== undefined && this.#failures.errorOf(tag) === undefined) this.#fail(tag, this.#death);
    this.nextTag = (tag + 1) & MAX_TAG;
    if (this.#failures.isDueToForget(tag)) this.#failures.forgetBefore(this.#oldestUnderWay(tag));
    if (call.sharing === undefined || this.#openings === undefined) this.#run(call, tag, resolve, reject);
    else new DirectReduction(this.#stageOf(tag, this.#openings), call, resolve, reject).start();
  }

  /** Hears that the next collective has failed on any rank, even if it has succeeded here. The result ends that. */
  whenNextFails(listener: (error: RdmaError) => void): () => void {
    const stop = this.#failures.listen(this.nextTag, listener);
    return () => {
      stop();
      this.#leaveIfUnheard();
    };
  }

  /** Once closed, it hears notices only for the communicators that were made from it. */
  #leaveIfUnheard(): void {
    if (this.#closed !== undefined && !this.#failures.hasListeners) this.#hub.disconnect(this.context);
  }

  #oldestUnderWay(latest: number): number {
    let age = 0;
    for (const tag of [this.#lone?.tag ?? latest, ...this.#runs.keys(), ...this.#direct]) {
      age = Math.max(age, (latest - tag) & MAX_TAG);
    }
    return (latest - age) & MAX_TAG;
  }

  #stageOf(tag: number, openings: Openings): Stage {
    this.#direct.add(tag);
    return {
      group: this.group,
      openings,
      sparePasses: this.#sparePasses,
      run: (call, resolve, reject, plan) => this.#run(call, tag, resolve, reject, plan),
      fail: (error) => this.#fail(tag, error),
      ended: () => this.#direct.delete(tag),
      defer: (task) => this.engine.defer(task),
    };
  }

  #run(call: Call, tag: number, resolve: () => void, reject: (error: RdmaError) => void, plan?: Plan): void {
    const run = new Run(this, call, plan ?? this.#planOf(call), tag, resolve, reject);
    if (this.#lone === undefined) this.#lone = run;
    else this.#runs.set(tag, run);
    const error = this.#failures.errorOf(tag) ?? this.#closed;
    if (error !== undefined) run.abort(error);
    run.start();
  }

  failed(run: Run, error: RdmaError): void {
    this.#fail(run.tag, error, peersOf(run.plan));
  }

  ended(run: Run): void {
    if (run === this.#lone) this.#lone = undefined;
    else this.#runs.delete(run.tag);
  }

  /** Fails the collectives that are under way, on the other ranks too. */
  close(reason: RdmaError): void {
    this.#closed = reason;
    this.engine.onPeerFailure.delete(this.#onPeerFailure);
    for (const run of [this.#lone, ...this.#runs.values()]) run?.abort(reason);
    this.#failures.close(reason);
    this.#leaveIfUnheard();
    this.engine.closeContext(this.context, reason);
  }

  /** A collective that is under way may have all that it needs of the dead rank, so it gets a moment to finish. */
  readonly #onPeerFailure = (peer: number, error: RdmaError): void => {
    if (this.#death !== undefined || error.code === 'ERR_CLOSED' || this.group.rankOf(peer) < 0) return;
    this.#death = error;
    setTimeout(() => {
      for (const run of [this.#lone, ...this.#runs.values()]) run?.abort(error);
    }, GRACE_MS).unref();
  };

  /** Ends the links to the peers that have not let go of a collective's buffers. */
  #cutOff(tag: number, cause: RdmaError): void {
    const { engine, group } = this;
    for (const { envelope, outgoing } of engine.waits.transits.toArray()) {
      const { peer } = envelope;
      const context = outgoing ? group.contextOf(group.rankOf(peer)) + 1 : this.context;
      if (envelope.tag === tag && envelope.context === context)
        engine.linkTo(peer)?.disconnect(peer, cutOffError(peer, cause));
    }
  }

  #fail(tag: number, error: RdmaError, peers?: Set<number>): void {
    const lasting = error.rank !== undefined && this.engine.failures.get(error.rank) === error;
    this.#learn({ tag, error, lasting }, peers);
  }

  #learn(failure: Failure, peers?: Set<number>): void {
    const broken = this.#failures.lasting;
    this.#failures.spread(failure, peers);
    if (this.#closed !== undefined) this.#failures.close(this.#closed);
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
