// One page's part in one experiment: it keeps what is recorded, and sends versions of the report.
//
// Whether and when it sends never depends on the values, nor on whether they have changed.

import type { Context, Member } from "./enrolment.js";
import { FedabError, quoted, warn } from "./errors.js";
import { Journal } from "./journal.js";
import { find, transaction } from "./state.js";
import { type Recorded, toChanges } from "./values.js";

export interface Progress {
  /** "reported" once the server holds a report; "left-out" if no wave can take one any more. */
  readonly state: "waiting" | "reported" | "left-out";
  /** Nothing more will be sent, and the values are erased. */
  readonly final: boolean;
}

const REPLY_MS = 30_000;
const FIRST_RETRY_MS = 1_000;
const LONGEST_RETRY_MS = 120_000;
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

export class Reporter {
  readonly #context: Context;
  readonly #member: Member;
  readonly #journal: Journal;
  readonly #onHeard: () => void;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #failures = 0;
  #sent = 0;
  #backupDue = false;
  #closed = false;

  constructor(context: Context, member: Member, onHeard: () => void) {
    this.#onHeard = onHeard;
    this.#context = context;
    this.#member = member;
    this.#journal = new Journal(context.storage.shelf, member.enrolment.journal);
    this.#journal.merge(member.enrolment.backup);
    // Every page sends one, as none can know whether the last one's farewell arrived. It also has
    // the browser ask for CORS, which a closing page should not need to wait for.
    this.#timer = setTimeout(() => this.sendQuietly());
  }

  /** The one to show. */
  get arm(): string {
    return this.#journal.show || this.#member.arm;
  }

  /** Takes what the server says of the arm to show; null if it knows no such experiment. */
  follow(show: string | null): void {
    const { arms } = this.#member.spec;
    if (show && arms.includes(show)) {
      this.#journal.mark("stopped");
      this.#journal.show = show;
    } else if (!this.#journal.has("stopped")) {
      this.#journal.show = show === null ? (arms[0] ?? "") : ""; // it may be only a wrong database
    }
    this.#backUp();
    this.#onHeard();
  }

  get stopped(): boolean {
    return this.#journal.has("stopped");
  }

  get forgotten(): boolean {
    return this.#journal.has("forgotten");
  }

  get progress(): Progress {
    const final = this.#journal.has("final") || this.forgotten;
    const state = this.#journal.has("accepted") ? "reported" : final ? "left-out" : "waiting";
    return { state, final };
  }

  record(recorded: Recorded): void {
    const changes = toChanges(this.#member.spec, recorded);
    if (Date.now() >= this.#member.frozenFrom || this.#journal.show) return;
    this.#journal.record(changes);
    this.#backUp();
  }

  /** Nothing is awaited until the request is with the browser. */
  async send(leaving = false): Promise<Progress> {
    clearTimeout(this.#timer);
    if (this.progress.final) return this.progress;
    const { spec, sender, enrolment } = this.#member;
    const { version, values } = this.#journal.nextVersion();
    const turn = ++this.#sent;
    try {
      const reply = await this.#context.connection.call({
        method: "SendReport",
        fields: [spec.name, version, sender.report(values)],
        token: enrolment.credential,
        signal: AbortSignal.timeout(REPLY_MS),
        leaving,
      });
      const behind = this.#answered(reply.number(1) > 0, reply.number(2));
      if (reply.text(3)) this.follow(reply.text(3));
      if (turn === this.#sent) this.#plan(behind);
      return this.progress;
    } catch (error) {
      const { code, message } = error as FedabError;
      if (turn === this.#sent) this.#plan(code === "unavailable");
      if (code !== "access-denied") throw error;
      const advice = `If the experiment was created anew, call forget(${quoted(spec.name)}).`;
      throw new FedabError(code, `${message} ${advice}`);
    }
  }

  sendQuietly(leaving = false): void {
    this.send(leaving).catch((error: FedabError) => {
      if (error.code !== "unavailable") this.#context.onError(error);
    });
  }

  backOnline(): void {
    if (this.#failures) this.sendQuietly();
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
  }

  /** Whether the server kept a version that this device no longer knew of, in place of this one. */
  #answered(final: boolean, held: number): boolean {
    const behind = held > this.#journal.version;
    if (behind) this.#journal.reach(held);
    if (held) this.#journal.mark("accepted");
    if (final) this.#journal.mark("final");
    this.#backUp();
    return behind && !final;
  }

  #plan(failed: boolean): void {
    this.#failures = failed ? this.#failures + 1 : 0;
    const retry = Math.min(FIRST_RETRY_MS * 2 ** (this.#failures - 1), LONGEST_RETRY_MS);
    const pause = Math.min(
      ...[
        failed ? retry * (0.75 + Math.random() / 2) : 0,
        this.#context.reportEveryMs,
        this.#member.frozenFrom - Date.now(), // a page that is never hidden still has its say
      ].filter((wait) => wait > 0),
    );
    if (pause > LONGEST_TIMER_MS || this.#closed) return;
    this.#timer = setTimeout(() => this.sendQuietly(), pause);
    this.#timer.unref?.(); // under Node, a retry is no reason to keep the process
  }

  #backUp(): void {
    if (this.#backupDue) return;
    this.#backupDue = true;
    const { experiment, journal } = this.#member.enrolment;
    // After this turn of the event loop, so that a burst of records costs one transaction.
    queueMicrotask(() => {
      this.#backupDue = false;
      transaction(this.#context.storage, (state) => {
        const kept = find(state, experiment);
        if (kept?.journal === journal) kept.backup = this.#journal.merge(kept.backup);
      }).catch(warn);
    });
  }
}
