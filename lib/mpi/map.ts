// The task farm behind `map`. Rank 0 is the manager. It gives each worker one task, and the next when the result is back.
//
//   manager                    worker
//            --- HELLO -->     so that a rank which will never call `map` says so
//            <-- READY ---
//            --- TASK --->
//            <-- RESULT --     or THREW
//            --- STOP --->     with the call's error, if it has one
//
// The manager waits for no worker at the end. One whose task has timed out gets no other until that task has ended.
import { AsyncResource } from 'node:async_hooks';
import { describeThrown, integer, invalid, optionalInteger } from '../base/arguments.js';
import { MAX_TIMEOUT_MS, type WaitOptions } from '../base/deadline.js';
import { type ErrorCode, RdmaError, toRdmaError } from '../base/errors.js';
import { Timer } from '../base/event-loop.js';
import { Fifo } from '../base/fifo.js';
import { SETTLED } from '../base/progress.js';
import type { Group } from './core/group.js';
import { Request, type Task } from './core/request.js';
import { CallKind, MAX_PAYLOAD, type Participant, type ResilientCall } from './core/resilient-calls.js';
import type { Runtime } from './core/runtime.js';
import { decodeValue, encodeValue } from './serialize.js';

/** Only rank 0's `retries` and `taskTimeoutMs` count. A worker that gives the call up leaves its task to the others. */
export interface MapOptions extends WaitOptions {
  /** How often a task is given out again after its worker has died or timed out. 2 if left out. */
  retries?: number;
  /** How long a worker may take over one task before another gets it. There is no limit if left out. */
  taskTimeoutMs?: number;
}

export type Work = (task: never, index: number) => unknown;

const enum Message {
  Hello,
  Ready,
  Task,
  Result,
  Threw,
  Stop,
}

const MANAGER = 0;
const NO_TASK = -1;

/** The request's result is that of `map`. */
export function startMap(runtime: Runtime, group: Group, tasks: unknown, work: Work, options: MapOptions): Request {
  if (typeof work !== 'function') throw invalid('work', 'a function', work);
  const retries = integer('retries', options.retries ?? 2, 0);
  const taskTimeoutMs = optionalInteger('taskTimeoutMs', options.taskTimeoutMs, 1, MAX_TIMEOUT_MS);
  const bound = AsyncResource.bind(work as (task: unknown, index: number) => unknown);
  if (group.rank !== MANAGER)
    return runtime.resilient.begin(group, CallKind.Map, (call) => new Worker(call, bound)).request;
  if (typeof tasks !== 'object' || tasks === null || !(Symbol.iterator in tasks)) {
    throw invalid('tasks', 'an array or another iterable, on rank 0,', tasks);
  }
  const settings = { tasks: [...(tasks as Iterable<unknown>)], work: bound, retries, taskTimeoutMs };
  return runtime.resilient.begin(group, CallKind.Map, (call) => new Manager(runtime, call, settings)).request;
}

/** Serializing an error loses its own properties, such as `code`, so they travel beside it. */
function encodeThrown(thrown: unknown): Buffer {
  const text = describeThrown(thrown);
  for (const parts of [() => [text, thrown, { ...(thrown as object) }], () => [text, thrown]]) {
    try {
      return encodeValue(parts(), MAX_PAYLOAD);
    } catch {
      // Less of it may do.
    }
  }
  return encodeValue([text, text]);
}

function decodeThrown(payload: Buffer): [text: string, thrown: unknown] {
  const [text, thrown, properties] = decodeValue(payload) as [string, unknown, object?];
  return [text, thrown instanceof Error ? Object.assign(thrown, properties) : thrown];
}

/** Runs a task, outside the engine's poll, and sends what has come of it. */
function perform(call: ResilientCall, work: Work, payload: Buffer): void {
  SETTLED.then(async () => {
    try {
      const [index, task] = decodeValue(payload) as [number, never];
      call.send(MANAGER, Message.Result, encodeValue(await work(task, index), MAX_PAYLOAD));
    } catch (thrown) {
      call.send(MANAGER, Message.Threw, encodeThrown(thrown));
    }
  });
}

class Worker implements Participant, Task {
  readonly request: Request = Request.compound(this);
  #hasEnded = false;

  constructor(
    readonly call: ResilientCall,
    readonly work: Work,
  ) {
    const error = call.gone.get(MANAGER);
    call.waitFor([MANAGER]);
    call.send(MANAGER, Message.Ready);
    // Behind the messages that have come before this call.
    if (error !== undefined) call.engine.defer(() => this.#end(error));
  }

  cancel(error: RdmaError): void {
    if (!this.#hasEnded) this.call.leave(MANAGER);
    this.#end(error);
  }

  describe(): string {
    return `a wait for rank ${this.call.group.worldRankOf(MANAGER)}, which gives out the tasks`;
  }

  onMessage(from: number, type: Message, payload: Buffer): string | undefined {
    if (from !== MANAGER) return 'a message of a map that only its manager sends';
    if (type === Message.Task) perform(this.call, this.work, payload);
    if (type !== Message.Stop) return undefined;
    try {
      if (payload.length === 0) this.#end(undefined);
      else {
        const [code, message, details] = decodeValue(payload) as [ErrorCode, string, object];
        this.#end(new RdmaError(code, message, details));
      }
      return undefined;
    } catch {
      return 'a malformed end of a map';
    }
  }

  onGone(member: number, error: RdmaError): void {
    if (member === MANAGER) this.#end(error);
  }

  onClose(reason: RdmaError): void {
    this.cancel(reason);
  }

  #end(error: RdmaError | undefined): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.call.waitFor([]);
    this.call.forget();
    this.request.result = null;
    this.request.complete(error);
  }
}

/** A worker, as the manager knows it. */
class Assignment {
  index = NO_TASK;
  /** Nobody waits for its task any more. */
  isOverdue = false;
  timer: Timer | undefined = undefined;

  constructor(
    readonly member: number,
    readonly worldRank: number,
  ) {}
}

interface Settings {
  readonly tasks: unknown[];
  readonly work: Work;
  readonly retries: number;
  readonly taskTimeoutMs: number | undefined;
}

class Manager implements Participant, Task {
  readonly request: Request = Request.compound(this);
  /** Those that have not gone, by member. With no other rank alive, the manager is its own worker. */
  readonly #workers = new Map<number, Assignment>();
  readonly #idle = new Set<Assignment>();
  #overdueWorkers = 0;
  readonly #results: unknown[];
  readonly #isDone: Uint8Array;
  #left: number;
  #next = 0;
  readonly #again = new Fifo<number>();
  /** By task, how many workers it has lost. */
  readonly #losses = new Map<number, number>();
  #hasEnded = false;

  constructor(
    readonly runtime: Runtime,
    readonly call: ResilientCall,
    readonly settings: Settings,
  ) {
    const { group, gone } = call;
    const others = [...Array(group.size).keys()].filter((member) => member !== MANAGER && !gone.has(member));
    this.#left = settings.tasks.length;
    this.#results = new Array(this.#left).fill(undefined);
    this.#isDone = new Uint8Array(this.#left);
    for (const member of others.length > 0 ? others : [MANAGER]) {
      this.#workers.set(member, new Assignment(member, group.worldRankOf(member)));
      call.send(member, member === MANAGER ? Message.Ready : Message.Hello);
    }
    call.waitFor(others);
    if (this.#left === 0) this.#end(undefined);
  }

  cancel(error: RdmaError): void {
    for (const worker of this.#workers.values()) if (worker.index !== NO_TASK) this.#markOverdue(worker);
    this.#end(new RdmaError(error.code, error.message, { cause: error.cause, rank: this.runtime.engine.rank }));
  }

  describe(): string {
    const [busy] = [...this.#workers.values()].filter(({ index }) => index !== NO_TASK);
    const where = busy === undefined ? 'no worker has asked for one' : `rank ${busy.worldRank} has task ${busy.index}`;
    return `${this.#left} tasks without a result; ${where}`;
  }

  onMessage(from: number, type: Message, payload: Buffer): string | undefined {
    const worker = this.#workers.get(from);
    if (worker === undefined) return undefined;
    if (type === Message.Task && from === MANAGER) {
      perform(this.call, this.settings.work, payload);
      return undefined;
    }
    const { index } = worker;
    const isAnswer = type === Message.Result || type === Message.Threw;
    if (isAnswer ? index === NO_TASK : type !== Message.Ready || index !== NO_TASK)
      return 'a message of a map out of turn';
    this.#clear(worker);
    this.#idle.add(worker);
    if (isAnswer && !this.#hasEnded && this.#isDone[index] === 0) this.#take(worker, index, type, payload);
    this.#advance();
    return undefined;
  }

  onGone(member: number, error: RdmaError): void {
    const worker = this.#workers.get(member);
    if (worker === undefined) return;
    const index = worker.isOverdue ? NO_TASK : worker.index;
    this.#clear(worker);
    this.#workers.delete(member);
    this.#idle.delete(worker);
    this.#lose(index, error);
  }

  onClose(reason: RdmaError): void {
    if (!this.#hasEnded) this.cancel(reason);
  }

  #take({ worldRank: rank }: Assignment, index: number, type: Message, payload: Buffer): void {
    let failure: [text: string, thrown: unknown];
    try {
      if (type === Message.Result) {
        this.#results[index] = decodeValue(payload);
        this.#isDone[index] = 1;
        if (--this.#left === 0) this.#end(undefined);
        return;
      }
      failure = decodeThrown(payload);
    } catch (thrown) {
      failure = [describeThrown(thrown), thrown];
    }
    const [text, cause] = failure;
    this.#end(
      new RdmaError('ERR_TASK_FAILED', `Task ${index} failed on rank ${rank}: ${text}`, { index, rank, cause }),
    );
  }

  /** Gives tasks to the workers that have none. After the end, it waits only for the tasks that are still running. */
  #advance(): void {
    for (const worker of this.#idle) {
      while (this.#isDone[this.#again.peek() ?? NO_TASK] === 1) this.#again.shift();
      if (this.#hasEnded || (this.#again.length === 0 && this.#next === this.#results.length)) break;
      this.#idle.delete(worker);
      this.#assign(worker, this.#again.shift() ?? this.#next++);
    }
    if (this.#hasEnded && [...this.#workers.values()].every(({ index }) => index === NO_TASK)) this.call.forget();
  }

  #assign(worker: Assignment, index: number): void {
    const { tasks, taskTimeoutMs } = this.settings;
    try {
      this.call.send(worker.member, Message.Task, encodeValue([index, tasks[index]], MAX_PAYLOAD));
    } catch (thrown) {
      const { code, message, cause } = toRdmaError(thrown);
      this.#end(new RdmaError(code, `Task ${index} cannot go to a worker. ${message}`, { index, cause }));
      return;
    }
    worker.index = index;
    if (taskTimeoutMs === undefined) return;
    worker.timer ??= new Timer(() => this.#onTimeout(worker), 'keep alive');
    worker.timer.start(taskTimeoutMs);
    if (worker.member !== MANAGER) this.runtime.runningTasks.add(worker);
  }

  #onTimeout(worker: Assignment): void {
    const { index, worldRank: rank } = worker;
    // The result may have come while this rank was computing.
    this.runtime.engine.pollWhileNews();
    if (worker.index !== index) return;
    this.#markOverdue(worker);
    const message = `Rank ${rank} has taken more than taskTimeoutMs, ${this.settings.taskTimeoutMs} ms, over it.`;
    this.#lose(index, new RdmaError('ERR_TIMEOUT', message, { rank }));
  }

  #markOverdue(worker: Assignment): void {
    if (!worker.isOverdue) this.#overdueWorkers++;
    worker.isOverdue = true;
    worker.timer?.stop();
    if (worker.member !== MANAGER) this.runtime.runningTasks.add(worker);
  }

  #clear(worker: Assignment): void {
    if (worker.isOverdue) this.#overdueWorkers--;
    worker.index = NO_TASK;
    worker.isOverdue = false;
    worker.timer?.stop();
    this.runtime.runningTasks.delete(worker);
  }

  /** A worker is lost, with this task if it had one. */
  #lose(index: number, cause: RdmaError): void {
    const { code, message, rank } = cause;
    const isWanted = index !== NO_TASK && this.#isDone[index] === 0;
    const losses = isWanted ? (this.#losses.get(index) ?? 0) + 1 : 0;
    if (losses > this.settings.retries) {
      this.#end(
        new RdmaError(code, `Task ${index} has been tried ${losses} time(s), and retries allows no more. ${message}`, {
          index,
          rank,
        }),
      );
    } else if (this.#workers.size === this.#overdueWorkers) {
      const first = isWanted ? index : this.#isDone.indexOf(0);
      this.#end(new RdmaError(code, `No worker is left for task ${first}. ${message}`, { index: first, rank }));
    } else if (isWanted) {
      this.#losses.set(index, losses);
      this.#again.push(index);
    }
    this.#advance();
  }

  #end(error: RdmaError | undefined): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    const payload = error && encodeValue([error.code, error.message, { rank: error.rank, index: error.index }]);
    for (const member of this.#workers.keys()) if (member !== MANAGER) this.call.send(member, Message.Stop, payload);
    this.call.waitFor([]);
    this.#advance();
    this.request.result = this.#results;
    this.request.complete(error);
  }
}
