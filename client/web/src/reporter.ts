// Sends versions of a member's report from one page.
//
// Whether and when it sends never depends on the values, nor on whether they have changed.

import { KEEPALIVE_BYTES, KEEPALIVE_SHARE } from "./connection.js";
import type { Context } from "./context.js";
import type { Member } from "./enrolment.js";
import { FedabError, quoted, warn } from "./errors.js";
import type { Journal } from "./journal.js";
import { isOptedOut } from "./leaving.js";
import { inPage } from "./page.js";
import type { Pending } from "./pending.js";
import type { Message } from "./protobuf.js";
import { Recorder } from "./recorder.js";
import { inTime, LONGEST_TIMER_MS, REPLY_MS } from "./timeout.js";
import type { MeasurementWindow } from "./window.js";

export interface Progress {
  /** "reported" once the server holds a report; "left-out" if no wave can take one any more. */
  readonly state: "waiting" | "reported" | "left-out";
  /** Nothing more will be sent, and the values are erased. */
  readonly final: boolean;
}

const FIRST_RETRY_MS = 1_000;
const LONGEST_RETRY_MS = 120_000;
const CLOCK_SLACK_MS = 1_000; // an answer's delay moves the window's end by less
const CROWDED_EVERY_MS = 10_000; // for a report that a closing page has no room for

/** What a report and its answer can tell the visit. */
export interface News {
  stopped(show: string): void;
  /** The server does not know the device's credential. */
  disowned(): void;
  /** The shelf may have been cleared. Resolves once what it held has been brought back. */
  cleared(): Promise<unknown>;
}

export class Reporter {
  readonly member: Member;
  readonly recorder: Recorder;
  readonly #context: Context;
  readonly #journal: Journal;
  readonly #pending: Pending;
  readonly #window: MeasurementWindow;
  readonly #news: News;
  readonly #everyMs: number;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #failures = 0;
  /** The report that this page made last: when, and whether the server kept another in its place. */
  #latest = { madeAt: Number.NaN, superseded: false };
  #running = false;

  constructor(context: Context, member: Member, pending: Pending, news: News) {
    this.member = member;
    this.#context = context;
    this.#journal = member.journal;
    this.#pending = pending;
    this.recorder = new Recorder(context.storage, member);
    this.#window = this.recorder.window;
    this.#news = news;
    this.#everyMs = context.reportEveryMs || timerIfCrowded(context, member);
    this.recorder.backUp();
  }

  start(): void {
    if (this.#running) return;
    this.#running = true;
    this.recorder.take(this.#pending);
    // Every page sends one, as none can know whether the last one's farewell arrived. It also has
    // the browser ask for CORS, which a closing page should not need to wait for.
    this.#timer = setTimeout(() => void this.sendQuietly());
  }

  get forgotten(): boolean {
    return this.#journal.has("forgotten") || isOptedOut(this.#context.storage);
  }

  get progress(): Progress {
    const final = this.#journal.has("final") || this.forgotten;
    const held = this.#journal.has("accepted") && (final || !this.#latest.superseded);
    return { state: held ? "reported" : final ? "left-out" : "waiting", final };
  }

  /** Nothing is awaited until the request is with the browser. `again` allows one more at once. */
  async send(keepAliveUpTo = 0, again = true): Promise<Progress> {
    clearTimeout(this.#timer);
    this.recorder.take(this.#pending);
    if (this.progress.final) return this.progress;
    const { spec, sender, enrolment } = this.member;
    // After the shelf was cleared, other tabs' records are in the backup alone.
    const restoring = again && !this.#journal.isWhole ? this.#news.cleared() : undefined;
    const { version, values } = this.recorder.nextVersion();
    const [fields, token] = [[spec.name, version, sender.report(values)], enrolment.credential];
    if (this.#window.endedSince(this.#latest.madeAt)) this.#failures = 0; // the wave will not wait
    const [report, end] = [{ ...this.#latest, madeAt: Date.now() }, this.#window.end];
    this.#latest = report;
    this.recorder.backUp();
    this.#setTimer(this.#window.leftMs); // the answer may not come before then
    if (inPage()) setTimeout(() => this.#running && sender.prepare());
    let reply: Message;
    try {
      reply = await inTime(REPLY_MS, (signal) =>
        this.#context.connection.call({
          method: "SendReport",
          fields,
          token,
          signal,
          keepAliveUpTo,
        }),
      );
    } catch (error) {
      const { code, message } = error as FedabError;
      if (report === this.#latest) this.#plan(code === "unavailable");
      if (code !== "access-denied") throw error;
      this.#news.disowned();
      const advice = `If its database was set back, call forget(${quoted(spec.name)}).`;
      throw new FedabError(code, `${message} ${advice}`);
    }
    const wasClosed = this.#window.closed;
    report.superseded = this.#answered(reply, version);
    if (reply.text(3)) this.#news.stopped(reply.text(3));
    // All reasons to send again follow from clocks, versions and clearings, and not from the records.
    const reopened = !wasClosed && report.madeAt >= end && this.#window.end > end + CLOCK_SLACK_MS;
    const outdated = report.superseded || reopened;
    const misplaced = this.member.windows && Math.abs(this.#window.end - end) > CLOCK_SLACK_MS;
    if (restoring) await inTime(this.#context.timeoutMs, () => restoring).catch(warn);
    const restored = restoring && this.#journal.isWhole;
    if ((outdated || misplaced || restored) && again) return this.send(keepAliveUpTo, false);
    if (outdated || report === this.#latest) this.#plan(outdated);
    return this.progress;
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

  /** Reports if the window has ended with no timer noticing: after a sleep, or a change of the clock. */
  checkClock(): void {
    if (this.#running && this.#window.endedSince(this.#latest.madeAt)) void this.sendQuietly();
  }

  /** Sends a last report. */
  close(): Promise<void> {
    const sent = this.leave(false);
    this.#running = false;
    return sent;
  }

  /** Whether the server kept a version that this device no longer knew of, in place of this one. */
  #answered(reply: Message, version: number): boolean {
    const [final, held, tied] = [reply.number(1) > 0, reply.number(2), reply.number(4) > 0];
    // A higher version that this device knows of has only overtaken this one.
    const superseded = held > this.#journal.version || (tied && held === version);
    if (superseded) this.#journal.reach(held);
    if (held) this.#journal.mark("accepted");
    this.recorder.answered(reply.doubles(5)[0]);
    if (final) this.#journal.mark("final");
    this.recorder.backUp();
    return superseded && !final;
  }

  #plan(failed: boolean): void {
    this.#failures = failed ? this.#failures + 1 : 0;
    const retry = Math.min(FIRST_RETRY_MS * 2 ** (this.#failures - 1), LONGEST_RETRY_MS);
    // A page that is never hidden still has its say at the window's end.
    this.#setTimer(
      failed ? retry * (0.75 + Math.random() / 2) : 0,
      this.#everyMs,
      this.#window.leftMs,
    );
  }

  /** Reports after the shortest of these waits that is above 0. */
  #setTimer(...waits: number[]): void {
    clearTimeout(this.#timer);
    const pause = Math.ceil(Math.min(...waits.filter((wait) => wait > 0)));
    if (pause > LONGEST_TIMER_MS || !this.#running) return;
    this.#timer = setTimeout(() => void this.sendQuietly(), pause);
    this.#timer.unref?.(); // under Node, a retry is no reason to keep the process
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
