// One page's view of one experiment: whether the visitor takes part, and which arm they see.
//
// A visitor keeps the first arm that the server gives them, and all that they record counts in it.
//
// It asks for the rollout when it starts, when the page comes into view, and on a timer. None of
// those moments depends on the values.

import { backUp } from "./backup.js";
import type { Context } from "./context.js";
import { apply, check, type EnrolOptions, identify, type Member } from "./enrolment.js";
import { FedabError, quoted, refused, warn } from "./errors.js";
import { Journal } from "./journal.js";
import { isOptedOut, mayJoin } from "./leaving.js";
import { isCrawler, prerendering, whenShown } from "./page.js";
import { Pending } from "./pending.js";
import { type Progress, Reporter } from "./reporter.js";
import { armByRule, armIfKeptOut, checked } from "./rollout.js";
import { type Enrolment, find, peek, type State, transaction } from "./state.js";
import { tolerate } from "./storage.js";
import { inTime, REPLY_MS, Timeout } from "./timeout.js";
import type { Recorded } from "./values.js";

const ASK_EVERY_MS = 30_000; // and a proxy may keep the answer for as long again

/** Where a visitor stands who is not a member. */
type Standing =
  | { readonly is: "unknown" }
  /** The rollout's rule has given the arm, and the server is still to agree. */
  | { readonly is: "expected"; readonly arm: string }
  | { readonly is: "outside"; readonly arm: string | undefined }
  /** Outside, and the server is not even asked what to show. */
  | { readonly is: "excluded"; readonly arm: string | undefined };

export class Visit {
  readonly #context: Context;
  readonly #experiment: string;
  readonly #onChange: (arm: string) => void;
  readonly #pending: Pending;
  #standing: Standing = { is: "unknown" };
  #reporter: Reporter | undefined;
  /** Without a reporter, this remembers a stop. */
  #journal: Journal | undefined;
  /** What a call of `enrol` waits for. */
  #joining: Promise<void> | undefined;
  /** An enrolment is under way that nobody waits for. */
  #behind = false;
  /** Enrols again, after the server could not be reached. */
  #retry: (() => void) | undefined;
  /** The arm that the page was last given. */
  #told: string | undefined;
  /** The page has read the arm without waiting, and so expects to hear of it. */
  #watched = false;
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(context: Context, experiment: string, onChange: (arm: string) => void) {
    this.#context = context;
    this.#experiment = experiment;
    this.#onChange = onChange;
    this.#pending = new Pending(context.storage.shelf, experiment);
  }

  /** Absent where the page goes on without the device. */
  get reporter(): Reporter | undefined {
    return this.#reporter?.forgotten ? undefined : this.#reporter;
  }

  get progress(): Progress {
    const { is } = this.#standing;
    const waiting = is === "unknown" || is === "expected";
    return this.#reporter?.progress ?? { state: waiting ? "waiting" : "left-out", final: !waiting };
  }

  /** The first call gives what is known without waiting, and starts the enrolment. */
  now(options: EnrolOptions, open: () => void): string | undefined {
    if (this.#watched) return this.#told;
    open();
    tolerate(() => this.#guess(options)); // `enrol` meets the same error
    this.enrol(options).catch(this.#context.onError);
    this.#told = this.#arm ?? this.#told;
    this.#watched = true;
    return this.#told;
  }

  async enrol(options: EnrolOptions): Promise<string> {
    const { rollout, arm, fallback } = options;
    try {
      checkName(this.#experiment);
      if (rollout !== undefined) checked(rollout, this.#experiment);
      if (!this.#recall(options) && !this.#behind) {
        this.#joining ??= this.#join(options).finally(() => (this.#joining = undefined));
        await this.#joining;
      }
      const own = this.reporter?.ownArm ?? arm;
      if (arm !== undefined && arm !== own) {
        throw new FedabError(
          "conflict",
          `This device is already in arm ${quoted(own)}, and stays there.`,
        );
      }
    } catch (error) {
      this.#fail(error as FedabError, options);
      if (fallback === undefined) throw error;
      this.#context.onError(error as FedabError);
    }
    const shown = this.#tell(this.#arm ?? fallback);
    if (shown !== undefined) return shown;
    throw refused("This visitor has opted out, or is a crawler. Give `enrol` a `fallback`.");
  }

  async resume(): Promise<string | undefined> {
    const { storage, timeoutMs, onError } = this.#context;
    try {
      checkName(this.#experiment);
      if (!this.#recall({})) {
        const state = await inTime(timeoutMs, () => transaction(storage, (whole) => whole));
        const known = find(state, this.#experiment);
        await this.#restore(known);
        this.#settle(state, known?.membership && known, {});
        const applying = this.#joining || this.#pending.credential;
        if (this.#standing.is === "unknown" && !applying)
          this.#stand({ is: "outside", arm: undefined });
      }
    } catch (error) {
      onError(error as FedabError);
    }
    return this.#tell(this.#arm);
  }

  record(values: Recorded): void {
    const { reporter } = this;
    const { is } = this.#standing;
    if (reporter && !prerendering()) reporter.record(values);
    else if (isOptedOut(this.#context.storage) || is === "excluded") return;
    else if (reporter || is !== "outside" || this.#pending.credential) this.#pending.keep(values);
  }

  /** Offline, or with a server that has no rollout, nothing changes. */
  ask(): void {
    const { connection, lifecycle, storage } = this.#context;
    const silent = this.#standing.is === "excluded" || isOptedOut(storage);
    if (silent || !this.#timer || !lifecycle.inView()) return;
    if ((this.#arm ?? this.#told) === undefined) return;
    this.#retry?.();
    inTime(REPLY_MS, (signal) => connection.rollout(this.#experiment, signal)).then(
      ({ show }) => (this.reporter ? this.reporter.follow(show) : this.#remember(show)),
      (error: FedabError) => error.code === "not-found" && this.reporter?.follow(null),
    );
  }

  open(): void {
    if (this.#timer) return;
    this.#timer = setInterval(() => this.ask(), ASK_EVERY_MS);
    this.#timer.unref?.();
    if (this.reporter) this.#start(this.reporter);
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    this.#timer = undefined;
    await this.reporter?.close();
  }

  get #arm(): string | undefined {
    return this.reporter?.arm ?? ("arm" in this.#standing ? this.#standing.arm : undefined);
  }

  /** True if the arm is settled by what the device can read without waiting. */
  #recall(options: EnrolOptions): boolean {
    const state = peek(this.#context.storage);
    const known = state && find(state, this.#experiment);
    // An applicant's entry may be older than another tab's enrolment.
    return this.#settle(state, known?.membership && known, options);
  }

  /** The arm of a visitor who seems to be new. The state, under its lock, has the last word. */
  #guess(options: EnrolOptions): void {
    const { rollout, arm } = options;
    const state = peek(this.#context.storage);
    if (!state) return;
    if (rollout) checked(rollout, this.#experiment);
    const known = find(state, this.#experiment);
    if (this.#settle(state, known, options) || !rollout) return;
    this.#pending.begin();
    const credential = known?.credential ?? this.#pending.credential;
    const guess =
      credential && (armIfKeptOut(rollout, credential) ?? (!arm && armByRule(rollout, credential)));
    if (guess) this.#standing = { is: "expected", arm: guess };
  }

  /** True if the visitor is a member, or is to stay out: there is then no need to apply. */
  #settle(state: State | undefined, known: Enrolment | undefined, options: EnrolOptions): boolean {
    const { rollout, fallback } = options;
    const { storage } = this.#context;
    if (isCrawler() || !mayJoin(storage, state, this.#experiment)) {
      this.#stand({ is: "excluded", arm: rollout?.show || (fallback ?? rollout?.arms[0]) });
      return true;
    }
    if (known && !this.reporter) {
      const journal = new Journal(storage.shelf, known.journal);
      if (journal.has("forgotten")) return false;
      const { keptFallback } = journal;
      if (!known.membership || keptFallback !== undefined) {
        this.#journal = journal;
        const byRollout = rollout && armIfKeptOut(rollout, known.credential);
        const arm = journal.show || rollout?.show || (keptFallback ?? byRollout);
        if (arm === undefined) return false;
        this.#stand({ is: "outside", arm });
      } else this.#adopt(check(this.#context, known, known.membership));
      this.ask();
    }
    // A page may be older than what the device has heard, so it never replaces a stop.
    if (rollout?.show && !this.reporter?.stopped) this.reporter?.follow(rollout.show);
    return !!(known || this.reporter);
  }

  async #join(options: EnrolOptions): Promise<void> {
    const [{ storage, timeoutMs }, experiment] = [this.#context, this.#experiment];
    const { rollout, arm, fallback } = options;
    const credential = this.#pending.begin();
    let applied = false;
    try {
      await inTime(timeoutMs, async (signal) => {
        const [state, known] = await transaction(storage, (whole) => {
          const welcome = mayJoin(storage, whole, experiment);
          return [
            whole,
            welcome ? identify(storage, whole, experiment, credential) : undefined,
          ] as const;
        });
        await this.#restore(known);
        if (signal.aborted || this.#settle(state, known, options) || !known) return;
        const expected = rollout && !arm && armByRule(rollout, known.credential);
        applied = !expected;
        if (expected) void this.#applyBehind(known, options, expected);
        else await this.#apply(known, options, signal);
      });
    } catch (error) {
      // The server may have enrolled them, but they see the fallback, and so must not count.
      if (applied && error instanceof Timeout && fallback !== undefined) {
        this.#journal?.mark("timed-out", fallback);
      }
      throw error;
    }
  }

  async #restore(known: Enrolment | undefined): Promise<void> {
    if (!known?.membership) return;
    const { storage } = this.#context;
    await backUp(storage, known, new Journal(storage.shelf, known.journal)).catch(warn);
  }

  async #apply(known: Enrolment, options: EnrolOptions, signal: AbortSignal): Promise<void> {
    try {
      const member = await apply(this.#context, known, options, signal);
      if (!signal.aborted) this.#adopt(member);
    } catch (error) {
      const { code } = error as FedabError;
      if (code !== "out-of-step" && code !== "access-denied") throw error;
      const { connection } = this.#context;
      const rollout = await connection.rollout(this.#experiment, signal).catch(() => undefined);
      const arm = rollout && armIfKeptOut(rollout, known.credential);
      if (!arm) throw error;
      this.#stand({ is: "outside", arm });
      this.#remember(rollout.show);
    }
  }

  async #applyBehind(known: Enrolment, options: EnrolOptions, arm: string): Promise<void> {
    [this.#standing, this.#behind, this.#retry] = [{ is: "expected", arm }, true, undefined];
    try {
      await inTime(REPLY_MS, (signal) => this.#apply(known, options, signal));
      if ((this.reporter?.ownArm ?? arm) !== arm) {
        const stale = "The page's rollout is out of date, and gave another arm than the server.";
        throw new FedabError("conflict", stale);
      }
    } catch (error) {
      this.#fail(error as FedabError, options);
      this.#context.onError(error as FedabError);
    }
    this.#behind = false;
    this.#tell(this.#arm);
  }

  #fail({ code }: FedabError, options: EnrolOptions): void {
    if (this.reporter) return;
    const expected = this.#standing.is === "expected";
    if (expected && code === "unavailable") {
      this.#retry = () => void this.enrol(options).catch(this.#context.onError);
    } else {
      const arm = expected ? (options.fallback ?? options.rollout?.arms[0]) : undefined;
      this.#stand({ is: "outside", arm });
    }
  }

  #adopt(member: Member): void {
    if (this.reporter) return;
    const reporter = new Reporter(this.#context, member, () => this.#announce());
    [this.#reporter, this.#retry] = [reporter, undefined];
    this.#standing = { is: "outside", arm: undefined }; // should it be forgotten
    if (member.show) reporter.follow(member.show);
    this.#start(reporter);
  }

  #start(reporter: Reporter): void {
    whenShown(() => {
      this.#pending.finish((record) => reporter.recordEarlier(record));
      reporter.start();
      if (!this.#timer) void reporter.close(); // the device was closed while it enrolled
    });
  }

  #stand(standing: Standing): void {
    [this.#standing, this.#retry] = [standing, undefined];
    this.#pending.finish();
  }

  #remember(show: string): void {
    if (show && this.#standing.is !== "excluded") this.#stand({ is: "outside", arm: show });
    if (this.#journal && !this.#journal.has("stopped")) this.#journal.show = show;
    this.#announce();
  }

  #announce(): void {
    if (this.#told !== undefined) this.#tell(this.#arm);
  }

  #tell(arm: string | undefined): string | undefined {
    if (arm === undefined || arm === this.#told) return arm;
    if (this.#timer && (this.#watched || this.#told)) queueMicrotask(() => this.#onChange(arm));
    this.#told = arm;
    return arm;
  }
}

function checkName(experiment: string): void {
  if (typeof experiment === "string" && experiment) return;
  throw new FedabError("invalid-input", `${quoted(experiment)} is not an experiment's name.`);
}
