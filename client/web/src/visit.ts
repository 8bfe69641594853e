// One page's view of one experiment: which arm it shows, and whether it reports.
//
// It asks for the rollout when it starts, when the page comes into view, and on a timer. None of
// those moments depends on the values.

import { type Application, type Context, enrol, identify, type Member } from "./enrolment.js";
import { FedabError } from "./errors.js";
import { Journal } from "./journal.js";
import { inView } from "./page.js";
import { Reporter } from "./reporter.js";
import { armByRule, armIfKeptOut, type Rollout } from "./rollout.js";
import type { Enrolment } from "./state.js";
import type { Recorded } from "./values.js";

const ASK_EVERY_MS = 30_000; // and a proxy may keep the answer for as long again

export class Visit {
  readonly #context: Context;
  readonly #experiment: string;
  readonly #onChange: ((arm: string) => void) | undefined;
  #reporter: Reporter | undefined;
  /** What it shows without a reporter. */
  #outside: string | undefined;
  /** What was recorded after the rule gave the arm, and before the server has answered. */
  #early: Recorded[] | undefined;
  /** Applies again, after the server could not be reached. */
  #retry: (() => void) | undefined;
  /** Without a reporter, this remembers a stop. */
  #journal: Journal | undefined;
  /** The arm that the page was last given. */
  #told: string | undefined;
  #timer: ReturnType<typeof setInterval> | undefined;
  #closed = false;

  constructor(context: Context, experiment: string, onChange?: (arm: string) => void) {
    this.#context = context;
    this.#experiment = experiment;
    this.#onChange = onChange;
  }

  /** Absent where the page goes on without the device. */
  get reporter(): Reporter | undefined {
    return this.#reporter;
  }

  get joining(): boolean {
    return this.#early !== undefined;
  }

  /** The arm to show, if it has one. The page is then told of any change. */
  tell(fallback?: string): string | undefined {
    this.#told = this.#arm ?? fallback;
    if (this.#told !== undefined && !this.#timer && !this.#closed) {
      this.#timer = setInterval(() => this.ask(), ASK_EVERY_MS);
      this.#timer.unref?.();
    }
    return this.#told;
  }

  async join(application: Application, given: Rollout | undefined, signal: AbortSignal) {
    const known = await identify(this.#context.storage, this.#experiment);
    if (signal.aborted) return; // the page has gone on with its fallback
    const { credential, membership } = known;
    this.#journal = new Journal(this.#context.storage.shelf, known.journal);
    const keptOut = this.#journal.show || (given && armIfKeptOut(given, credential));
    const expected = given && !application.arm && armByRule(given, credential);
    if (membership || !(keptOut || expected)) {
      await this.#apply(known, application, signal);
      // A page may be older than what the device has heard, so it never replaces a stop.
      if (given?.show && !this.#reporter?.stopped) this.#reporter?.follow(given.show);
    } else if (keptOut) {
      this.#outside = keptOut;
      this.ask();
    } else if (expected) {
      this.#outside = expected;
      this.#early ??= [];
      void this.#applyBehind(known, application, application.fallback ?? given?.arms[0]);
    }
  }

  start(member: Member, enrolledBefore = true): void {
    if (this.#closed) throw new FedabError("out-of-step", "The device is closed.");
    if (this.#reporter && !this.#reporter.forgotten) return;
    this.#reporter = new Reporter(this.#context, member, () => this.#announce());
    this.#outside = undefined;
    if (member.show) this.#reporter.follow(member.show);
    if (enrolledBefore) this.ask();
  }

  record(values: Recorded): void {
    if (this.#early) this.#early.push(structuredClone(values));
    // Values that come about under another arm than the device's own belong to neither.
    else if (this.#told === this.#reporter?.arm) this.#reporter?.record(values);
  }

  /** Offline, or with a server that has no rollout, nothing changes. */
  ask(): void {
    if (this.#closed || (this.#arm ?? this.#told) === undefined || !inView()) return;
    this.#retry?.();
    this.#context.connection.rollout(this.#experiment, AbortSignal.timeout(ASK_EVERY_MS)).then(
      ({ show }) => {
        if (this.#reporter) this.#reporter.follow(show);
        else this.#remember(show);
        this.#announce();
      },
      (error: FedabError) => error.code === "not-found" && this.#reporter?.follow(null),
    );
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    this.#reporter?.close();
  }

  get #arm(): string | undefined {
    return this.#reporter && !this.#reporter.forgotten ? this.#reporter.arm : this.#outside;
  }

  async #apply(known: Enrolment, application: Application, signal: AbortSignal): Promise<void> {
    try {
      const member = await enrol(this.#context, known, application, signal);
      if (!signal.aborted) this.start(member, !!known.membership);
    } catch (error) {
      const { code } = error as FedabError;
      if (known.membership || (code !== "out-of-step" && code !== "access-denied")) throw error;
      const { connection } = this.#context;
      const rollout = await connection.rollout(this.#experiment, signal).catch(() => undefined);
      const keptOut = rollout && armIfKeptOut(rollout, known.credential);
      if (!keptOut) throw error;
      this.#outside = keptOut;
      this.#remember(rollout.show);
    }
  }

  #remember(show: string): void {
    if (show) this.#outside = show;
    if (this.#journal && !this.#journal.has("stopped")) this.#journal.show = show;
  }

  async #applyBehind(known: Enrolment, application: Application, fallback?: string) {
    const shown = this.#outside;
    this.#retry = undefined;
    try {
      await this.#apply(known, application, AbortSignal.timeout(ASK_EVERY_MS));
      if (this.#reporter?.arm === shown) {
        for (const values of this.#early ?? []) this.#reporter?.record(values);
      } else if (this.#reporter) {
        const stale = "The page's rollout is out of date, and gave another arm than the server.";
        this.#context.onError(new FedabError("conflict", stale));
      }
    } catch (error) {
      this.#context.onError(error as FedabError);
      if ((error as FedabError).code === "unavailable") {
        this.#retry = () => void this.#applyBehind(known, application, fallback);
        return;
      }
      this.#outside = fallback;
    }
    this.#early = undefined;
    this.#announce();
  }

  #announce(): void {
    const [arm, onChange] = [this.#arm, this.#onChange];
    if (!onChange || this.#closed || !this.#told || !arm || arm === this.#told) return;
    this.#told = arm;
    queueMicrotask(() => onChange(arm));
  }
}
