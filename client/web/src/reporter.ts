// One page's part in one experiment: it keeps what is recorded, and sends versions of the report.
//
// Whether and when it sends never depends on the values, nor on whether they have changed.

import { backUp } from "./backup.js";
import { KEEPALIVE_BYTES, KEEPALIVE_SHARE } from "./connection.js";
import type { Context } from "./context.js";
import type { Member } from "./enrolment.js";
import { FedabError, quoted, warn } from "./errors.js";
import { Journal, RECORDS } from "./journal.js";
import { isOptedOut } from "./leaving.js";
import { inPage } from "./page.js";
import type { EarlyRecord } from "./pending.js";
import { inTime, LONGEST_TIMER_MS, REPLY_MS } from "./timeout.js";
import { Columns, type Recorded } from "./values.js";

export interface Progress {
  /** "reported" once the server holds a report; "left-out" if no wave can take one any more. */
  readonly state: "waiting" | "reported" | "left-out";
  /** Nothing more will be sent, and the values are erased. */
  readonly final: boolean;
}

const FIRST_RETRY_MS = 1_000;
const LONGEST_RETRY_MS = 120_000;
const CROWDED_EVERY_MS = 10_000; // for a report that a closing page has no room for

export class Reporter {
  readonly #context: Context;
  readonly #member: Member;
  readonly #journal: Journal;
  readonly #columns: Columns;
  readonly #onHeard: () => void;
  readonly #everyMs: number;
  /** The kinds of entries that are about to be backed up. */
  readonly #backupsDue = new Set<string>();
  #timer: ReturnType<typeof setTimeout> | undefined;
  #failures = 0;
  #sent = 0;
  #running = false;

  constructor(context: Context, member: Member, onHeard: () => void) {
    this.#onHeard = onHeard;
    this.#context = context;
    this.#member = member;
    this.#journal = new Journal(context.storage.shelf, member.enrolment.journal);
    this.#columns = new Columns(member.spec);
    this.#everyMs = context.reportEveryMs || timerIfCrowded(context, member);
    this.#backUp();
  }

  start(): void {
    if (this.#running) return;
    this.#running = true;
    // Every page sends one, as none can know whether the last one's farewell arrived. It also has
    // the browser ask for CORS, which a closing page should not need to wait for.
    this.#timer = setTimeout(() => void this.sendQuietly());
  }

  /** The one that it is counted in. */
  get ownArm(): string {
    return this.#member.arm;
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
    return this.#journal.has("forgotten") || isOptedOut(this.#context.storage);
  }

  get progress(): Progress {
    const final = this.#journal.has("final") || this.forgotten;
    const state = this.#journal.has("accepted") ? "reported" : final ? "left-out" : "waiting";
    return { state, final };
  }

  record(recorded: Recorded): void {
    const changes = this.#columns.toChanges(recorded);
    if (this.#isFrozen(Date.now())) return;
    this.#journal.record(changes);
    this.#backUp(RECORDS);
  }

  recordEarlier({ stamp, id, values }: EarlyRecord): void {
    const changes = this.#columns.toChanges(values);
    if (this.#isFrozen(stamp)) return;
    this.#journal.insert(stamp, id, changes);
    this.#backUp(RECORDS);
  }

  /** Nothing is awaited until the request is with the browser. */
  async send(keepAliveUpTo = 0): Promise<Progress> {
    clearTimeout(this.#timer);
    if (this.progress.final) return this.progress;
    const { spec, sender, enrolment } = this.#member;
    const { version, values } = this.#journal.nextVersion();
    const [fields, token] = [[spec.name, version, sender.report(values)], enrolment.credential];
    const turn = ++this.#sent;
    this.#backUp();
    try {
      const reply = await inTime(REPLY_MS, (signal) =>
        this.#context.connection.call({
          method: "SendReport",
          fields,
          token,
          signal,
          keepAliveUpTo,
        }),
      );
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

  async sendQuietly(keepAliveUpTo = 0): Promise<void> {
    await this.send(keepAliveUpTo).catch((error: FedabError) => {
      if (error.code !== "unavailable") this.#context.onError(error);
    });
  }

  /** With `last`, the page has sent all its beacons, and the report may take what they have left. */
  async leave(last: boolean): Promise<void> {
    if (this.#running) await this.sendQuietly(last ? KEEPALIVE_BYTES : KEEPALIVE_SHARE);
  }

  backOnline(): void {
    if (this.#running && this.#failures) void this.sendQuietly();
  }

  /** Sends a last report. */
  close(): Promise<void> {
    const sent = this.leave(false);
    this.#running = false;
    return sent;
  }

  #isFrozen(time: number): boolean {
    return time >= this.#member.frozenFrom || !!this.#journal.show;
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
        this.#everyMs,
        this.#member.frozenFrom - Date.now(), // a page that is never hidden still has its say
      ].filter((wait) => wait > 0),
    );
    if (pause > LONGEST_TIMER_MS || !this.#running) return;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => void this.sendQuietly(), pause);
    this.#timer.unref?.(); // under Node, a retry is no reason to keep the process
  }

  #backUp(kind = ""): void {
    if (this.#backupsDue.has(kind)) return;
    this.#backupsDue.add(kind);
    // After this turn of the event loop, so that a burst of records costs one transaction.
    queueMicrotask(() => {
      this.#backupsDue.delete(kind);
      backUp(this.#context.storage, this.#member.enrolment, this.#journal, kind).catch(warn);
    });
  }
}

/** The server has enrolled the visitor by now, so a page that is short of room never refuses. */
function timerIfCrowded({ closingBytes }: Context, { spec, bytes }: Member): number {
  if (!inPage()) return 0;
  closingBytes.set(spec.name, bytes);
  const total = [...closingBytes.values()].reduce((sum, each) => sum + each);
  if (total <= KEEPALIVE_SHARE) return 0;
  warn(
    `This page's reports take ${total} of the ${KEEPALIVE_BYTES} bytes that it can send as it ` +
      'closes, so a visit\'s last values may be lost. Give the specs reports = "compact".',
  );
  return total > KEEPALIVE_BYTES ? CROWDED_EVERY_MS : 0;
}
