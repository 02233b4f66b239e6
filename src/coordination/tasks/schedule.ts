import { setTimeout as delay } from 'node:timers/promises';
import { Cron } from 'croner';
import { codeOf, messageOf, TablemeshError } from '../../base/error.js';
import { RESERVED_LIVE } from '../../base/limits.js';
import { invalidOption } from '../../base/options.js';
import { checkedController, onAbort } from '../../base/signals.js';
import { ValueDecoder } from '../../codec/value-decoder.js';
import type { NodeHost } from '../../node/host.js';
import { transactionsOf } from '../atomic/transactions.js';
import type { ScheduleContext, ScheduleOptions, ScheduleReport, TaskContext } from './options.js';
import type { SupervisorEvents } from './supervisor.js';

/** A schedule's row. No time up to `last` is started again. */
interface Mark {
  readonly terms: string;
  readonly last: number;
  /** Names the one attempt that may start it. */
  readonly by: string;
}

/** Dumps leave it out, since an old one would have a time run twice. */
const TABLE = `${RESERVED_LIVE}schedules`;
const DAY_MS = 86_400_000;
/** How long a row outlasts the time that was to come next. */
const LINGER_MS = 366 * DAY_MS;
/** Between two looks at the clock, which may jump. */
const LOOK_MS = 1000;
const RETRY_MS = 100;
/** A time that could not start within this was missed. */
const GRACE_MS = 10_000;

function cronOf(pattern: string, timezone: string): Cron {
  const refusal = (why: string): TablemeshError =>
    invalidOption(
      `schedule: ${JSON.stringify(pattern)} ${why}. Give five fields, or six with the seconds first, as in '0 3 * * *'.`,
    );
  let cron: Cron;
  try {
    new Intl.DateTimeFormat('en', { timeZone: timezone });
  } catch {
    throw invalidOption(`schedule: ${JSON.stringify(timezone)} is no time zone. Give one such as 'Europe/Berlin'.`);
  }
  if (/^\d{4}-\d\d-\d\d/.test(pattern)) throw refusal('is a date, and not a cron expression');
  const fields = pattern.trim().split(/\s+/).length;
  if (!pattern.startsWith('@') && fields !== 5 && fields !== 6) throw refusal('is not a cron expression');
  try {
    // With that rule `30 2,14 * * *` also runs once on the days when the clocks change.
    cron = new Cron(pattern, { timezone, mode: '5-or-6-parts', fixedTimeRule: 'no-wildcard' });
  } catch (error) {
    throw refusal(`is not a cron expression (${messageOf(error).replace(/^Cron\w+: |\.$/g, '')})`);
  }
  if (!cron.nextRun()) throw refusal('names no day that exists');
  return cron;
}

/** What the singleton of a schedule does: it marks each time as started in the cluster, and then starts it. */
export class Schedule {
  report: ScheduleReport;
  readonly #host: NodeHost;
  readonly #name: string;
  readonly #cron: Cron;
  readonly #terms: string;
  readonly #skips: boolean;
  readonly #work: (context: ScheduleContext) => unknown;
  readonly #declaredAt: number;
  readonly #decoder = new ValueDecoder();

  constructor(
    host: NodeHost,
    name: string,
    pattern: string,
    work: (context: ScheduleContext) => unknown,
    { timezone = 'UTC', missed }: ScheduleOptions,
  ) {
    this.#cron = cronOf(pattern, timezone);
    this.report = { pattern, timezone };
    this.#host = host;
    this.#name = name;
    this.#terms = `${pattern} ${timezone}`;
    this.#skips = missed === 'skip';
    this.#work = work;
    this.#declaredAt = host.runtime.now();
  }

  /** Until the signal aborts. */
  async hold({ signal, fencingToken }: TaskContext, events: SupervisorEvents): Promise<void> {
    const { runtime, group } = this.#host;
    const { pattern, timezone } = this.report;
    group.want();
    try {
      let last = await this.#begin(signal);
      while (!signal.aborted) {
        const nextAt = this.#after(this.#skips ? Math.max(last, runtime.now()) : last);
        this.report = { ...this.report, nextAt, runningAt: undefined };
        while (runtime.now() < nextAt) await delay(Math.min(nextAt - runtime.now(), LOOK_MS), undefined, { signal });
        last = this.#latestFrom(nextAt);
        if (!(await this.#claim(last, signal))) continue;
        if (!this.#skips || runtime.now() - last <= GRACE_MS) await this.#run(last, { signal, fencingToken }, events);
      }
    } finally {
      this.report = { pattern, timezone };
    }
  }

  #after(time: number): number {
    return this.#cron.nextRun(new Date(time))?.getTime() ?? Infinity;
  }

  /** Of the times that have come. */
  #latestFrom(first: number): number {
    const now = this.#host.runtime.now();
    const times = this.#after(first) > now ? [] : this.#cron.previousRuns(2, new Date(now + 1000)).map(Number);
    return Math.max(first, ...times.filter((time) => time <= now));
  }

  /** Gives the time after which it runs. Nothing is made up from before it was declared, or from under other terms. */
  async #begin(signal: AbortSignal): Promise<number> {
    const now = this.#host.runtime.now();
    const { last } = await this.#mark(signal, (mark) => {
      // A mark from the future was made by a clock that was wrong.
      if (!mark || mark.last > now + DAY_MS) return { terms: this.#terms, last: this.#declaredAt, by: '' };
      return mark.terms === this.#terms ? mark : { terms: this.#terms, last: Math.max(mark.last, now), by: '' };
    });
    return last;
  }

  /** Whether that time is this node's to start. If it was stopped meanwhile, it leaves the time to the next. */
  async #claim(time: number, signal: AbortSignal): Promise<boolean> {
    const own: Mark = { terms: this.#terms, last: time, by: this.#host.runtime.randomId().toString(36) };
    const { by } = await this.#mark(signal, (mark) => (mark && mark.last >= time ? mark : own));
    if (by === own.by && signal.aborted)
      await this.#mark(signal, (mark) => (mark?.by === by ? { ...own, last: time - 1, by: '' } : (mark as Mark)));
    return by === own.by && !signal.aborted;
  }

  /** `next` must give the same when it meets its own result, since a change that timed out is tried again. */
  async #mark(signal: AbortSignal, next: (mark: Mark | undefined) => Mark): Promise<Mark> {
    const { encoder, runtime, settings } = this.#host;
    for (;;) {
      try {
        return await transactionsOf(this.#host).run(
          'schedule',
          async (attempt) => {
            const packed = await attempt.read(TABLE, this.#name);
            const held = packed === undefined ? undefined : (this.#decoder.mutable(packed) as Mark);
            const mark = next(held);
            const ttlMs = this.#after(runtime.now()) - runtime.now() + LINGER_MS;
            if (mark !== held) attempt.change(() => [TABLE, this.#name, encoder.encode(mark, TABLE), [ttlMs]]);
            return mark;
          },
          { timeoutMs: settings.downAfterMs },
        );
      } catch (error) {
        if (!['TIMEOUT', 'NO_QUORUM', 'VERSION_CONFLICT'].includes(codeOf(error) ?? '')) throw error;
        await delay(RETRY_MS, undefined, { signal });
      }
    }
  }

  async #run(time: number, { signal, fencingToken }: TaskContext, events: SupervisorEvents): Promise<void> {
    const controller = checkedController(this.#host.log, () => signal.aborted);
    const unlisten = onAbort(signal, () => controller.abort(signal.reason));
    this.report = { ...this.report, runningAt: time, failedAt: undefined };
    events.started();
    try {
      await this.#work({
        scheduledAt: new Date(time),
        signal: controller.signal,
        fencingToken: fencingToken as number,
      });
    } catch (error) {
      if (signal.aborted) return;
      this.report = { ...this.report, failedAt: time };
      events.failed(error);
    } finally {
      unlisten();
      controller.abort(new TablemeshError('ABORTED', 'This run of the schedule has ended.'));
      events.ended();
    }
  }
}
