import { Connection } from "./connection.js";
import { type Context, resume } from "./enrolment.js";
import { FedabError, quoted, warn } from "./errors.js";
import { Journal } from "./journal.js";
import { inPage, watchPage } from "./page.js";
import { type Policy, parsePolicy, type Spent, spent } from "./policy.js";
import { LONGEST_TIMER_MS, type Progress } from "./reporter.js";
import { checked, type Rollout } from "./rollout.js";
import { find, transaction } from "./state.js";
import { browserStorage, type Storage } from "./storage.js";
import type { Recorded } from "./values.js";
import { Visit } from "./visit.js";

export interface DeviceOptions {
  readonly policy: Policy;
  /** How long `enrol` and `resume` may take. 3,000 by default. */
  readonly timeoutMs?: number;
  /** Also report on a timer. */
  readonly reportEveryMs?: number;
  /** Told of errors that no caller is there to catch. By default they go to the console. */
  readonly onError?: (error: FedabError) => void;
  /** Told when the arm to show changes while the page is open, as it does after a stop. */
  readonly onChange?: (experiment: string, arm: string) => void;
  /** By default the browser's. Under Node, give `fileStorage` or `memoryStorage`. */
  readonly storage?: Storage;
  /** Allow http beyond loopback. */
  readonly insecure?: boolean;
  readonly fetch?: typeof fetch;
}

export interface EnrolOptions {
  /** The arm to show if anything fails. The error then goes to `onError`, and `record` is idle. */
  readonly fallback?: string;
  /** An enrolment token or key. */
  readonly token?: string;
  /** If the spec has assignment = "device". */
  readonly arm?: string;
  /** With it, `enrol` gives the arm without waiting for the server, unless tokens admit. */
  readonly rollout?: Rollout;
}

/** One browser profile on one origin, however many tabs it has. */
export class Device {
  readonly #context: Context;
  readonly #timeoutMs: number;
  readonly #onChange: DeviceOptions["onChange"];
  readonly #visits = new Map<string, Visit>();
  /** The experiments for which `enrol` or `resume` has answered. */
  readonly #joined = new Set<string>();
  readonly #open = new AbortController();

  constructor(server: string, options: DeviceOptions) {
    const policy = parsePolicy(options?.policy);
    if (!options.storage && !inPage()) {
      throw new FedabError("invalid-input", "Outside a page, give the device a `storage`.");
    }
    this.#timeoutMs = milliseconds("timeoutMs", options.timeoutMs) ?? 3_000;
    this.#context = {
      connection: new Connection(server, options.insecure, options.fetch),
      storage: options.storage ?? browserStorage(),
      policy,
      reportEveryMs: milliseconds("reportEveryMs", options.reportEveryMs) ?? 0,
      onError: options.onError ?? ((error) => console.warn(error)),
      farewells: new Map(),
    };
    this.#onChange = options.onChange;
    watchPage(this.#visits, this.#open.signal);
  }

  /**
   * Gives the arm to show: this device's own, the control if the experiment's traffic leaves it
   * out, or the one that a stop has named. Once enrolled, it answers without the network.
   */
  async enrol(experiment: string, options: EnrolOptions = {}): Promise<string> {
    try {
      const rollout =
        options.rollout === undefined ? undefined : checked(options.rollout, experiment);
      await this.#inTime(experiment, (signal) =>
        this.#visit(experiment).join(options, rollout, signal),
      );
    } catch (error) {
      if (options.fallback === undefined) throw error;
      this.#context.onError(error as FedabError);
    }
    return this.#tell(experiment, options.fallback) as string;
  }

  /** For a page that only records: the arm to show if the device is enrolled, and otherwise null. */
  async resume(experiment: string): Promise<string | null> {
    try {
      const member = await this.#inTime(experiment, () => resume(this.#context, experiment));
      if (member) this.#visit(experiment).start(member);
    } catch (error) {
      this.#context.onError(error as FedabError);
    }
    return this.#tell(experiment) ?? null;
  }

  /**
   * Keeps outcomes on the device, and sends nothing. Several values of a column are combined as
   * the spec says; null takes them all back. After the spec's window or a stop, none is taken.
   * It never throws: what it cannot take goes to the console.
   */
  record(experiment: string, values: Recorded): void {
    try {
      this.#joinedVisit(experiment).record(values);
    } catch (error) {
      warn(error);
    }
  }

  /** Sends a report now. Never call it because of an outcome: the moment would tell. */
  async report(experiment: string): Promise<Progress> {
    return this.#joinedVisit(experiment).reporter?.send() ?? this.progress(experiment);
  }

  progress(experiment: string): Progress {
    const { reporter, joining } = this.#joinedVisit(experiment);
    return reporter?.progress ?? { state: joining ? "waiting" : "left-out", final: !joining };
  }

  /** The privacy spent over all experiments. */
  spent(): Promise<Spent> {
    return transaction(this.#context.storage, (state) => spent(state.ledger));
  }

  /** Erases the enrolment and the outcomes, in every tab. The ledger keeps what was spent. */
  async forget(experiment: string): Promise<void> {
    const { storage } = this.#context;
    await transaction(storage, (state) => {
      const known = find(state, experiment);
      if (known) new Journal(storage.shelf, known.journal).mark("forgotten");
      state.enrolments = state.enrolments.filter((enrolment) => enrolment !== known);
    });
  }

  /** Stops all timers and listeners, without a last report. */
  close(): void {
    this.#open.abort();
    for (const visit of this.#visits.values()) visit.close();
  }

  #visit(experiment: string): Visit {
    const changed = this.#onChange?.bind(undefined, experiment);
    const visit = this.#visits.get(experiment) ?? new Visit(this.#context, experiment, changed);
    if (this.#open.signal.aborted) visit.close();
    this.#visits.set(experiment, visit);
    return visit;
  }

  #tell(experiment: string, fallback?: string): string | undefined {
    this.#joined.add(experiment);
    return this.#visit(experiment).tell(fallback);
  }

  #joinedVisit(experiment: string): Visit {
    if (this.#joined.has(experiment)) return this.#visit(experiment);
    const advice = "Await `enrol` or `resume` first.";
    throw new FedabError("not-found", `This page has not joined ${quoted(experiment)}. ${advice}`);
  }

  #inTime<T>(experiment: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    if (typeof experiment !== "string" || !experiment) {
      throw new FedabError("invalid-input", `${quoted(experiment)} is not an experiment's name.`);
    }
    const limit = new AbortController();
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        const late = `The server or the storage did not answer within ${this.#timeoutMs} ms.`;
        reject(new FedabError("unavailable", late));
        limit.abort();
      }, this.#timeoutMs);
      work(limit.signal)
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    });
  }
}

function milliseconds(name: string, value: number | undefined): number | undefined {
  if (value === undefined) return value;
  if (Number.isFinite(value) && value > 0 && value <= LONGEST_TIMER_MS) return value;
  throw new FedabError("invalid-input", `${name} must be above 0 and below 2³¹: ${value}.`);
}
