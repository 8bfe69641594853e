// When a member's window ends. The server's clock decides, since a device's can be set at any time.

import type { Journal } from "./journal.js";

export class MeasurementWindow {
  readonly #journal: Journal;
  readonly #firstEnd: number;
  /** The end by `performance.now()`, which nobody can set, once this page has had an answer. */
  #steadyEnd: number | undefined;

  /** `firstEnd` is the end by this device's clock at enrolment, and infinite without a window. */
  constructor(journal: Journal, firstEnd: number) {
    this.#journal = journal;
    this.#firstEnd = firstEnd;
  }

  /** The end by this device's clock, as it stood at the server's last answer. */
  get end(): number {
    return Number(this.#journal.get("end") || this.#firstEnd);
  }

  /** The best estimate of the time that is left. It is negative after the end. */
  get leftMs(): number {
    const steady = this.#steadyEnd;
    return steady === undefined ? this.end - Date.now() : steady - performance.now();
  }

  /** Whether the server has said that it is over. A clock that is put back does not reopen it. */
  get closed(): boolean {
    return this.#journal.has("closed");
  }

  /** Whether this device's clock has passed the end since it showed that time. */
  endedSince(time: number): boolean {
    const { end } = this;
    return time < end && end <= Date.now() && !this.closed;
  }

  /** Takes the time left from an answer. No record can be later than the answer that follows it. */
  correct(secondsLeft: number | undefined): void {
    if (
      secondsLeft === undefined ||
      !Number.isFinite(secondsLeft + this.#firstEnd) ||
      this.closed
    ) {
      this.#journal.decideLate(() => false);
      return;
    }
    const [now, left] = [Date.now(), 1000 * secondsLeft];
    if ("performance" in globalThis) this.#steadyEnd = performance.now() + left;
    this.#journal.set("end", `${now + left}`);
    this.#journal.decideLate((stamp) => Math.min(stamp, now) < now + left);
    if (left <= 0) this.#journal.mark("closed");
  }
}
