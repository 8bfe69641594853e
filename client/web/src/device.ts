import { browserStorage } from "./browser-storage.js";
import { Connection } from "./connection.js";
import type { Context } from "./context.js";
import type { EnrolOptions } from "./enrolment.js";
import { FedabError, quoted, warn } from "./errors.js";
import { finishOptOut, forget, isOptedOut, optIn, optOut } from "./leaving.js";
import { alwaysInView, type Lifecycle } from "./lifecycle.js";
import { inPage, pageLifecycle } from "./page.js";
import { type Policy, parsePolicy, type Spent, spent } from "./policy.js";
import type { Progress } from "./reporter.js";
import { transaction } from "./state.js";
import type { Storage } from "./storage.js";
import { LONGEST_TIMER_MS } from "./timeout.js";
import { checkRecorded, type Recorded } from "./values.js";
import type { Assignment } from "./visit.js";
import { VisitRunner } from "./visit-runner.js";

export type ChangeListener = (experiment: string, arm: string) => void;

export interface DeviceOptions {
  readonly policy: Policy;
  /** How long `enrol` and `resume` may take. 3,000 by default. */
  readonly timeoutMs?: number;
  /** Also report on a timer. */
  readonly reportEveryMs?: number;
  /** Told of errors that no caller is there to catch. By default they go to the console. */
  readonly onError?: (error: FedabError) => void;
  /** Told when the arm to show changes while the page is open, as it does after a stop. */
  readonly onChange?: ChangeListener;
  /** For testing: the arm to show, by experiment. Nothing of those is stored, sent or charged. */
  readonly force?: Readonly<Record<string, string | null | undefined>>;
  /** By default the browser's. Under Node, give `fileStorage` or `memoryStorage`. */
  readonly storage?: Storage;
  /** When the app leaves and comes back. By default the page's events. */
  readonly lifecycle?: Lifecycle;
  /** Allow http beyond loopback. */
  readonly insecure?: boolean;
  readonly fetch?: typeof fetch;
}

/**
 * One browser profile on one origin, however many tabs it has. Until one of its methods is called,
 * it reads, stores and sends nothing.
 */
export class Device {
  readonly #context: Context;
  readonly #forced: ReadonlyMap<string, string | null | undefined>;
  readonly #listeners = new Set<ChangeListener>();
  readonly #visits = new Map<string, VisitRunner>();
  #stopWatching: (() => void) | undefined;

  constructor(server: string, options: DeviceOptions) {
    const policy = parsePolicy(options?.policy);
    if (!options.storage && !inPage()) {
      throw new FedabError("invalid-input", "Outside a page, give the device a `storage`.");
    }
    this.#context = {
      connection: new Connection(server, options.insecure, options.fetch),
      storage: options.storage ?? browserStorage(),
      lifecycle: options.lifecycle ?? (inPage() ? pageLifecycle : alwaysInView),
      policy,
      timeoutMs: milliseconds("timeoutMs", options.timeoutMs) ?? 3_000,
      reportEveryMs: milliseconds("reportEveryMs", options.reportEveryMs) ?? 0,
      onError: options.onError ?? ((error) => console.warn(error)),
      closingBytes: new Map(),
    };
    this.#forced = new Map(Object.entries(options.force ?? {}));
    if (options.onChange) this.subscribe(options.onChange);
  }

  /**
   * Gives the arm to show: this device's own, the control if the experiment's traffic leaves it
   * out, or the one that a stop has named. Once enrolled, it answers without the network.
   */
  async enrol(experiment: string, options: EnrolOptions = {}): Promise<string> {
    return this.#forced.get(experiment) || this.#open(experiment).enrol(options);
  }

  /**
   * As `enrol`, without waiting: the arm of a returning visitor, or of a new one if `rollout` can
   * tell it. Otherwise undefined, and `onChange` gets the arm. Only the first call enrols.
   */
  arm(experiment: string, options: EnrolOptions = {}): string | undefined {
    const open = () => void this.#open(experiment);
    return this.#forced.get(experiment) || this.#visit(experiment).arm(options, open);
  }

  /** For a page that only records: the arm to show if the device is enrolled, and otherwise null. */
  async resume(experiment: string): Promise<string | null> {
    return this.#forced.get(experiment) || ((await this.#open(experiment).resume()) ?? null);
  }

  /**
   * Keeps outcomes on the device, and sends nothing. Several values of a column are combined as
   * the spec says; null takes them all back. After the spec's window or a stop, none is taken.
   * It need not wait for `enrol` or `resume`, and never throws: what it cannot take goes to the
   * console.
   */
  record(experiment: string, values: Recorded): void {
    if (this.#forced.get(experiment)) return;
    try {
      checkRecorded(values);
      this.#visit(experiment).record(values);
      this.#joinedVisit(experiment);
    } catch (error) {
      warn(error);
    }
  }

  /** Sends a report now. Never call it because of an outcome: the moment would tell. */
  async report(experiment: string): Promise<Progress> {
    if (this.#forced.get(experiment)) return this.progress(experiment);
    return this.#joinedVisit(experiment).report();
  }

  /** Which arm the visitor is to see, and why. It starts nothing, and reads no storage. */
  assignment(experiment: string): Assignment {
    const arm = this.#forced.get(experiment);
    if (arm) return { reason: "forced", arm };
    return this.#visits.get(experiment)?.assignment ?? { reason: "pending", arm: undefined };
  }

  progress(experiment: string): Progress {
    if (this.#forced.get(experiment)) return { state: "left-out", final: true };
    return this.#joinedVisit(experiment).progress;
  }

  /** A further `onChange`. Gives the function that removes it. */
  subscribe(listener: ChangeListener): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** The privacy spent over all experiments, also before the policy's `budgetDays`. */
  spent(): Promise<Spent> {
    return transaction(this.#context.storage, (state) => spent(state.ledger));
  }

  /** Erases the enrolment and the outcomes, in every tab. The ledger keeps what was spent. */
  async forget(experiment: string): Promise<void> {
    await forget(this.#context.storage, experiment);
    await this.#visits.get(experiment)?.reload();
  }

  /**
   * Leaves all experiments for good, erases their outcomes, and withdraws the reports that no wave
   * has taken. The device joins no others until `optIn`. False if the server is still to be told.
   */
  optOut(): Promise<boolean> {
    const withdrawn = optOut(this.#context);
    for (const visit of this.#visits.values()) visit.refresh();
    return withdrawn;
  }

  /** Ends an opt-out. This page then enrols in the experiments for which it has asked for an arm. */
  async optIn(): Promise<void> {
    for (const visit of this.#visits.values()) visit.refresh(); // the opt-out may be another tab's
    await optIn(this.#context.storage);
    await Promise.all([...this.#visits.values()].map((visit) => visit.reload()));
  }

  optedOut(): Promise<boolean> {
    const { storage } = this.#context;
    return transaction(storage, (state) => isOptedOut(storage, state));
  }

  /** Sends a last report, and stops all timers and listeners, until the next `enrol` or `resume`. */
  async close(): Promise<void> {
    this.#stopWatching?.();
    this.#stopWatching = undefined;
    await Promise.all([...this.#visits.values()].map((visit) => visit.close()));
  }

  #visit(experiment: string): VisitRunner {
    const changed = (arm: string) => {
      for (const listener of [...this.#listeners]) listener(experiment, arm);
    };
    const visit =
      this.#visits.get(experiment) ?? new VisitRunner(this.#context, experiment, changed);
    this.#visits.set(experiment, visit);
    return visit;
  }

  #open(experiment: string): VisitRunner {
    if (!this.#stopWatching) {
      const each = (act: (visit: VisitRunner) => void) => this.#visits.forEach(act);
      this.#stopWatching = this.#context.lifecycle.watch({
        leave: (last) => each((visit) => visit.leave(last)),
        comeBack: () => each((visit) => visit.wake()),
        online: () => each((visit) => visit.backOnline()),
      });
      finishOptOut(this.#context);
    }
    return this.#visit(experiment);
  }

  #joinedVisit(experiment: string): VisitRunner {
    const visit = this.#visits.get(experiment);
    if (visit?.joined) return visit;
    const advice = "Nothing is reported until it calls `enrol` or `resume`.";
    throw new FedabError("not-found", `This page has not joined ${quoted(experiment)}. ${advice}`);
  }
}

function milliseconds(name: string, value: number | undefined): number | undefined {
  if (value === undefined) return value;
  if (Number.isFinite(value) && value > 0 && value <= LONGEST_TIMER_MS) return value;
  throw new FedabError("invalid-input", `${name} must be above 0 and below 2³¹: ${value}.`);
}
