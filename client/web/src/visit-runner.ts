// Runs one page's visit to one experiment: it turns calls, timers and answers into the events of
// visit.ts, and carries out the effects. It decides nothing by itself.

import { backUp } from "./backup.js";
import type { Context } from "./context.js";
import { type Application, apply, type EnrolOptions } from "./enrolment.js";
import { FedabError, quoted, refused, warn } from "./errors.js";
import { isOptedOut } from "./leaving.js";
import { isCrawler, prerendering, whenShown } from "./page.js";
import { type Progress, Reporter } from "./reporter.js";
import { armIfKeptOut, checked } from "./rollout.js";
import { type Enrolment, hasCopy } from "./state.js";
import { inTime, LONGEST_TIMER_MS, REPLY_MS } from "./timeout.js";
import type { Recorded } from "./values.js";
import {
  type Assignment,
  assignment,
  type Effect,
  type Event,
  isDecided,
  mayStillJoin,
  NEW_VISIT,
  next,
  type Visit,
} from "./visit.js";
import { VisitStore } from "./visit-store.js";

const WAKE_EVERY_MS = 30_000; // and a proxy may keep the rollout for as long again

export class VisitRunner {
  readonly #context: Context;
  readonly #experiment: string;
  readonly #onChange: (arm: string) => void;
  readonly #store: VisitStore;
  /** The calls of `enrol` that wait for a decision. */
  readonly #waiting = new Set<(visit: Visit) => void>();
  #visit = NEW_VISIT;
  #reporter: Reporter | undefined;
  #abortApplication: (() => void) | undefined;
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(context: Context, experiment: string, onChange: (arm: string) => void) {
    this.#context = context;
    this.#experiment = experiment;
    this.#onChange = onChange;
    this.#store = new VisitStore(context, experiment);
  }

  /** Whether the page has called `enrol`, `arm` or `resume`. */
  get joined(): boolean {
    return this.#visit !== NEW_VISIT;
  }

  get assignment(): Assignment {
    return assignment(this.#visit);
  }

  get progress(): Progress {
    if (mayStillJoin(this.#visit)) {
      const { reason } = this.assignment;
      if (reason !== "error" || "application" in this.#visit.attempt) {
        return { state: "waiting", final: false };
      }
    }
    return this.#reporter?.progress ?? { state: "left-out", final: true };
  }

  /** The first call gives what is known without waiting, and starts the enrolment. */
  arm(options: EnrolOptions, watchPage: () => void): string | undefined {
    if (!this.#visit.listening) {
      watchPage();
      this.enrol(options).catch(this.#context.onError);
      this.#dispatch({ type: "listen" });
    }
    return this.#visit.shown;
  }

  async enrol(options: EnrolOptions): Promise<string> {
    const invalid = this.#checkCall(options);
    const { rollout: _, ...usable } = options;
    this.#dispatch(
      invalid ? { type: "enrol", options: usable, error: invalid } : { type: "enrol", options },
    );
    void this.#loadIfInDoubt();
    const visit = await this.#decision();
    const { arm, error = invalid ?? conflict(visit, options) } = assignment(visit);
    if (error && options.fallback === undefined) throw error;
    if (error) this.#context.onError(error);
    const shown = arm ?? options.fallback;
    if (shown !== undefined) return shown;
    throw refused("This visitor has opted out, or is a crawler. Give `enrol` a `fallback`.");
  }

  async resume(): Promise<string | undefined> {
    const { timeoutMs, onError } = this.#context;
    this.#dispatch({ type: "resume" });
    const loaded = this.#loadIfInDoubt();
    const error =
      this.#checkCall({}) ??
      (await (this.#active ? undefined : inTime(timeoutMs, () => loaded).catch((late) => late)));
    const { options, stored } = this.#visit;
    if (stored.standing.is === "declined") onError(stored.standing.error);
    else if (error && error !== this.assignment.error) onError(error);
    return options || stored.standing.is === "member" ? this.assignment.arm : undefined;
  }

  /** Not an event: it neither reads the visit anew, nor changes it. */
  record(values: Recorded): void {
    const { pending } = this.#store;
    if (this.#active && !prerendering()) this.#active.recorder.record(values);
    else if (this.joined && this.#store.takesRecords()) this.#store.keep(values);
    else if (mayStillJoin(this.#visit) && !isOptedOut(this.#context.storage)) {
      if (!this.#visit.stored.heard.show) pending.keep(values, "in memory");
    }
  }

  async report(): Promise<Progress> {
    if (!this.#active) this.refresh();
    return this.#active?.send() ?? this.progress;
  }

  /** Takes in what another page, or a change of consent, has stored. */
  refresh(): void {
    if (this.joined) this.#dispatch({ type: "read" });
  }

  /** As `refresh`, and then once more from the locked storage. */
  async reload(): Promise<void> {
    this.refresh();
    if (this.joined) await this.#load();
  }

  wake(): void {
    if (!this.#visit.open) return;
    this.#dispatch({ type: this.#context.lifecycle.inView() ? "wake" : "read" });
    this.#active?.checkClock();
    void this.#loadIfInDoubt();
  }

  backOnline(): void {
    this.wake();
    this.#active?.backOnline();
  }

  /** A member's page spends none of its last moments on reading the visit. */
  leave(last: boolean): void {
    if (!this.#active) this.refresh();
    void this.#active?.leave(last);
  }

  async close(): Promise<void> {
    if (!this.#visit.open) return;
    this.refresh();
    const sent = this.#active?.close();
    this.#dispatch({ type: "close" });
    await sent;
  }

  /** The reporter, while the visitor is a member. */
  get #active(): Reporter | undefined {
    const member = this.#visit.stored.standing.is === "member";
    return member && !this.#reporter?.forgotten ? this.#reporter : undefined;
  }

  #dispatch(event: Event, justLoaded = false): void {
    const stored = this.#store.read(justLoaded);
    const [visit, ...effects] = next({ ...this.#visit, stored }, event);
    this.#visit = visit;
    if (visit.stored.standing.is === "member") this.#keepReporting();
    else if (!mayStillJoin(visit)) this.#store.pending.finish();
    this.#store.write(stored, visit.stored);
    this.#keepTimer();
    for (const effect of effects) this.#run(effect);
    if (visit.stored.standing.is === "replaced") this.#dispatch({ type: "read" });
    else if (isDecided(this.#visit)) for (const resolve of this.#waiting) resolve(this.#visit);
  }

  #run(effect: Effect): void {
    if (effect.type === "apply") void this.#apply(effect.application, effect.credential);
    else if (effect.type === "abort") this.#abortApplication?.();
    else if (effect.type === "ask") this.#ask(false);
    else if (effect.type === "notify") queueMicrotask(() => this.#onChange(effect.arm));
    else if (effect.type === "error") {
      const toCaller = this.#waiting.size && this.assignment.error === effect.error;
      if (!toCaller) queueMicrotask(() => this.#context.onError(effect.error));
    }
  }

  #keepReporting(): void {
    const { member, pending } = this.#store;
    const isNew = member && member !== this.#reporter?.member;
    if (isNew) {
      this.#reporter = new Reporter(this.#context, member, pending, {
        stopped: (show) => this.#dispatch({ type: "stopped", show }),
        disowned: () => this.#ask(true),
        cleared: () => {
          const { storage } = this.#context;
          const lostCopy = storage.peek && !hasCopy(storage);
          return lostCopy
            ? this.#load()
            : backUp(storage, member.enrolment, member.journal).catch(warn);
        },
      });
    }
    const reporter = this.#reporter;
    if (!isNew && !this.#visit.open) return;
    whenShown(() => {
      reporter?.start();
      if (!this.#visit.open) void reporter?.close(); // the device was closed while it enrolled
    });
  }

  #keepTimer(): void {
    if (this.#visit.open) {
      this.#timer ??= setInterval(() => this.wake(), WAKE_EVERY_MS);
      this.#timer.unref?.();
    } else {
      clearInterval(this.#timer);
      this.#timer = undefined;
    }
  }

  /** Gives the visit once `enrol` can answer, which is within the device's time limit. */
  async #decision(): Promise<Visit> {
    if (isDecided(this.#visit)) return this.#visit;
    let resolve: (visit: Visit) => void = () => {};
    const decided = new Promise<Visit>((given) => (resolve = given));
    this.#waiting.add(resolve);
    try {
      return await inTime(this.#context.timeoutMs, () => decided);
    } catch (error) {
      this.#dispatch({ type: "timed-out", error: error as FedabError });
      return this.#visit;
    } finally {
      this.#waiting.delete(resolve);
    }
  }

  /** An application reads the locked storage by itself. Gives the error, if that fails. */
  async #loadIfInDoubt(): Promise<FedabError | undefined> {
    const { stored, attempt } = this.#visit;
    const { is } = stored.standing;
    const settled = is === "member" || is === "excluded" || is === "declined";
    const inDoubt = settled ? !hasCopy(this.#context.storage) : is === "unread" || !stored.certain;
    return inDoubt && attempt.is !== "running" && !isCrawler() ? this.#load() : undefined;
  }

  async #load(): Promise<FedabError | undefined> {
    const error = await this.#store.load().then(
      () => undefined,
      (failure: FedabError) => failure,
    );
    this.#dispatch(error ? { type: "unreadable", error } : { type: "read" }, true);
    return error;
  }

  async #apply(application: Application, credential: string): Promise<void> {
    this.#abortApplication?.();
    const running = new AbortController();
    const { signal } = running;
    const aborted = new Promise<void>((resolve) => {
      this.#abortApplication = () => resolve(running.abort());
    });
    const tell = (event: Event) => signal.aborted || this.#dispatch(event, true);
    const work = async () => {
      const enrolment = await this.#store.load(credential);
      tell({ type: "advanced", stage: "asking" });
      await new Promise<void>(whenShown);
      if (!enrolment || signal.aborted) return;
      tell(await this.#request(enrolment, application, signal, tell));
    };
    const limit = Math.min(REPLY_MS + this.#context.timeoutMs, LONGEST_TIMER_MS);
    await inTime(limit, () => Promise.race([work(), aborted])).catch((error: FedabError) =>
      tell({ type: "failed", error }),
    );
  }

  /** Gives the server's answer to an application. */
  async #request(
    enrolment: Enrolment,
    application: Application,
    signal: AbortSignal,
    tell: (event: Event) => void,
  ): Promise<Event> {
    const keptOut = async (): Promise<Event | undefined> => {
      const rollout = await this.#context.connection.rollout(this.#experiment, signal);
      const arm = armIfKeptOut(rollout, enrolment.credential);
      return arm ? { type: "kept-out", rollout, arm } : undefined;
    };
    const early = application.askFirst && (await keptOut());
    if (early) return early;
    tell({ type: "advanced", stage: "sent" });
    try {
      const answer = await apply(this.#context, enrolment, application, signal);
      if (!("state" in answer)) return { type: "recognised", ...answer };
      this.#store.enrolled(answer.state);
      return { type: "admitted", show: answer.show };
    } catch (error) {
      const { code } = error as FedabError;
      const refusal = code === "out-of-step" || code === "access-denied";
      const explained = refusal && (await keptOut().catch(() => undefined));
      if (explained) return explained;
      throw error;
    }
  }

  #ask(disowned: boolean): void {
    const { connection } = this.#context;
    whenShown(() =>
      inTime(REPLY_MS, (signal) => connection.rollout(this.#experiment, signal)).then(
        (rollout) => this.#dispatch({ type: "rollout", rollout, disowned }),
        (error: FedabError) => this.#dispatch({ type: "no-rollout", error }),
      ),
    );
  }

  #checkCall({ rollout, confirmAfterMs = 0 }: EnrolOptions): FedabError | undefined {
    const name = this.#experiment;
    const invalid = (message: string) => new FedabError("invalid-input", message);
    if (typeof name !== "string" || !name)
      return invalid(`${quoted(name)} is not an experiment's name.`);
    if (!(confirmAfterMs >= 0))
      return invalid(`confirmAfterMs must be at least 0: ${confirmAfterMs}.`);
    try {
      if (rollout !== undefined) checked(rollout, name);
      return undefined;
    } catch (error) {
      return error as FedabError;
    }
  }
}

/** The error for a page whose own flag system has chosen another arm than the member's. */
function conflict({ stored: { standing } }: Visit, { arm }: EnrolOptions): FedabError | undefined {
  if (standing.is !== "member" || arm === undefined || arm === standing.arm) return undefined;
  const message = `This device is already in arm ${quoted(standing.arm)}, and stays there.`;
  return new FedabError("conflict", message);
}
