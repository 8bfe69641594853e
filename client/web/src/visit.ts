// A visit to one experiment, as one state and a pure function of events. This file has no storage,
// network or clock: visit-store.ts keeps the part that all pages share, and visit-runner.ts runs the
// effects.
//
// A `record` is not an event. So it can change no state, and with that no request.

import type { Application, EnrolOptions } from "./enrolment.js";
import { FedabError } from "./errors.js";
import { armByRule, armIfKeptOut, type Rollout } from "./rollout.js";

/** Where the visitor stands in the experiment, on every page alike. */
export type Standing =
  /** Only the locked storage can tell. */
  | { readonly is: "unread" }
  | { readonly is: "outside" }
  /** An enrolment has begun. Any page may finish it, if the application is known. */
  | { readonly is: "applicant"; readonly application: Application | undefined }
  | { readonly is: "member"; readonly arm: string }
  /** The device is enrolled, but this page's policy does not allow the spec. */
  | { readonly is: "declined"; readonly error: FedabError }
  /** The visitor keeps this arm, and this device never reports. */
  | { readonly is: "uncounted"; readonly arm: string }
  /** The visitor has opted out, or is a crawler. */
  | { readonly is: "excluded" }
  /** The name now belongs to another experiment. Once that is stored, the visitor is outside. */
  | { readonly is: "replaced" };

/** What the device has heard from the server, beside its enrolment. */
export interface Heard {
  /** The arm to show in place of the visitor's own, or "". */
  readonly show: string;
  /** Whether `show` is for good. */
  readonly stopped: boolean;
  /** The traffic has left the visitor out before. */
  readonly keptOut: boolean;
  /** Which experiment of this name it was; 0 if unknown. */
  readonly createdAt: number;
  /** The time since the server last said whether the experiment is stopped. */
  readonly agoMs: number;
}

/** The part of a visit that is kept in storage. Every event starts from a fresh reading of it. */
export interface Stored {
  readonly standing: Standing;
  /** False while the locked storage may hold an enrolment that this reading lacks. */
  readonly certain: boolean;
  /** The device's credential, or the one that it would apply with. */
  readonly credential: string;
  /** The spec's arms, if this page has seen it. */
  readonly arms: readonly string[] | undefined;
  readonly heard: Heard;
}

/** How far an application has come: into the locked storage, to the rollout, or to `Enrol`. */
export type Stage = "storing" | "asking" | "sent";

/** This page's attempt to enrol. */
export type Attempt =
  | { readonly is: "none" }
  | { readonly is: "due" }
  | { readonly is: "running"; readonly application: Application; readonly stage: Stage }
  /** The server was out of reach. The application stands, and is sent again. */
  | { readonly is: "interrupted"; readonly application: Application; readonly error: FedabError }
  | { readonly is: "kept-out"; readonly arm: string }
  | { readonly is: "failed"; readonly error: FedabError };

export interface Visit {
  readonly stored: Stored;
  /** Undefined while the page only records. */
  readonly options: EnrolOptions | undefined;
  readonly attempt: Attempt;
  /** This page's first request for the rollout. */
  readonly firstAsk: "due" | "running" | "over";
  /** The highest `created_at` that this page has heard of. */
  readonly newest: number;
  /** The arm that the page was last given. */
  readonly shown: string | undefined;
  /** The page has called `arm`, and so expects to hear even of its first arm. */
  readonly listening: boolean;
  readonly open: boolean;
}

export type Event =
  /** The page calls `enrol` or `arm`; `error` is what is wrong with the call. */
  | { readonly type: "enrol"; readonly options: EnrolOptions; readonly error?: FedabError }
  /** Nothing has happened but, perhaps, a change of the storage. */
  | { readonly type: "read" }
  | { readonly type: "resume" | "listen" | "close" }
  /** The timer runs out, the page comes into view, or the network is back. */
  | { readonly type: "wake" }
  | { readonly type: "advanced"; readonly stage: Stage }
  | { readonly type: "admitted"; readonly show: string }
  /** The person is enrolled with another device. */
  | { readonly type: "recognised"; readonly arm: string; show: string; createdAt: number }
  | { readonly type: "kept-out"; readonly rollout: Rollout; readonly arm: string }
  | { readonly type: "failed" | "timed-out" | "unreadable"; readonly error: FedabError }
  /** With `disowned`, the server has just refused the device's own credential. */
  | { readonly type: "rollout"; readonly rollout: Rollout; readonly disowned: boolean }
  | { readonly type: "no-rollout"; readonly error: FedabError }
  | { readonly type: "stopped"; readonly show: string };

export type Effect =
  | { readonly type: "apply"; readonly application: Application; readonly credential: string }
  | { readonly type: "abort" | "ask" }
  | { readonly type: "notify"; readonly arm: string }
  | { readonly type: "error"; readonly error: FedabError };

/** Which arm a visitor is to see, and why. */
export interface Assignment {
  readonly reason:
    | "pending"
    | "assigned"
    | "uncounted"
    | "kept-out"
    | "stopped"
    | "deleted"
    | "excluded"
    | "not-enrolled"
    | "forced"
    | "error";
  readonly arm: string | undefined;
  /** With the reason "error". */
  readonly error?: FedabError;
}

type Step = readonly [Visit, ...Effect[]];

const NONE = { is: "none" } as const;
const DUE = { is: "due" } as const;
const OUTSIDE = { is: "outside" } as const;

export const NEW_VISIT: Visit = {
  stored: {
    standing: { is: "unread" },
    certain: false,
    credential: "",
    arms: undefined,
    heard: { show: "", stopped: false, keptOut: false, createdAt: 0, agoMs: Infinity },
  },
  options: undefined,
  attempt: NONE,
  firstAsk: "due",
  newest: 0,
  shown: undefined,
  listening: false,
  open: false,
};

/** Gives the visit after the event, and the effects to run once its `stored` has been written. */
export function next(visit: Visit, event: Event): Step {
  let [after, ...effects] = react(visit, event);
  for (const rule of [followInline, steerAttempt, askOnce, announce]) {
    const [changed, ...more] = rule(after);
    [after, effects] = [changed, [...effects, ...more]];
  }
  const abandoned = visit.attempt.is === "running" && after.attempt.is !== "running";
  return abandoned ? [after, { type: "abort" }, ...effects] : [after, ...effects];
}

export function assignment(visit: Visit): Assignment {
  const { stored, attempt, options, shown } = visit;
  const { standing, heard } = stored;
  const [rollout, fallback] = [inline(visit), options?.fallback];
  const control = (rollout?.arms ?? stored.arms)?.[0];
  const failure = (error: FedabError): Assignment => {
    return { reason: "error", error, arm: fallback ?? (shown && control) };
  };
  const pending = { reason: "pending", arm: undefined } as const;
  switch (standing.is) {
    case "excluded":
      return { reason: "excluded", arm: rollout?.show || (fallback ?? control) };
    case "declined":
      return failure(standing.error);
    case "unread":
    case "replaced":
      return attempt.is === "failed" ? failure(attempt.error) : pending;
    case "member":
      if (heard.show) return { reason: heard.stopped ? "stopped" : "deleted", arm: heard.show };
      return awaitsConfirmation(visit) ? pending : { reason: "assigned", arm: standing.arm };
  }
  const show = heard.show || rollout?.show;
  if (show) return { reason: "stopped", arm: show };
  if (standing.is === "uncounted" && attempt.is !== "failed") {
    return awaitsConfirmation(visit) ? pending : { reason: "uncounted", arm: standing.arm };
  }
  const expected = expectedArm(visit);
  if (expected) return { reason: "assigned", arm: expected };
  if (attempt.is === "kept-out") return { reason: "kept-out", arm: attempt.arm };
  if ("error" in attempt) return failure(attempt.error);
  return mayStillJoin(visit) ? pending : { reason: "not-enrolled", arm: undefined };
}

/** Whether `enrol` can answer. Until the lock has settled the credential, its arm is a guess. */
export function isDecided(visit: Visit): boolean {
  const { attempt } = visit;
  const storing = attempt.is === "running" && attempt.stage === "storing";
  return !storing && assignment(visit).reason !== "pending";
}

/** Whether the records that the page holds may yet belong to an enrolment. */
export function mayStillJoin({ stored, attempt }: Visit): boolean {
  const { is } = stored.standing;
  if (is !== "outside") return is === "unread" || is === "applicant";
  return "application" in attempt || (!stored.certain && attempt.is === "none");
}

function react(visit: Visit, event: Event): Step {
  const { attempt, stored } = visit;
  switch (event.type) {
    case "read":
      return [visit];
    case "resume":
      return [{ ...visit, open: true }];
    case "listen":
      return [{ ...visit, listening: true }];
    case "close":
      return [{ ...visit, open: false }];
    case "enrol":
      return [request(visit, event.options, event.error)];
    case "wake":
      return wake(visit);
    case "advanced":
      if (attempt.is !== "running") return [visit];
      return [{ ...visit, attempt: { ...attempt, stage: event.stage } }];
    case "admitted":
      return admit(visit, event.show);
    case "recognised": {
      if (!isUndecided(stored)) return [visit];
      const { arm, show, createdAt } = event;
      const known = hear(stand(visit, { is: "uncounted", arm }), { createdAt });
      return [follow({ ...known, attempt: NONE }, show)];
    }
    case "kept-out": {
      if (!isUndecided(stored)) return [visit];
      const outside = hear(stand(visit, OUTSIDE), { keptOut: true });
      return [learn({ ...outside, attempt: { is: "kept-out", arm: event.arm } }, event.rollout)];
    }
    case "failed":
      return fail(visit, event.error, false);
    case "timed-out":
      if (awaitsConfirmation(visit)) return [{ ...visit, firstAsk: "over" }];
      return fail(visit, event.error, true);
    case "unreadable":
      return stored.standing.is === "unread" ? fail(visit, event.error, false) : [visit];
    case "rollout":
      return [learn(visit, event.rollout, event.disowned)];
    case "no-rollout": {
      // Not for good: the server may only have been started on the wrong database.
      const gone = event.error.code === "not-found" && stored.standing.is === "member";
      const show = gone && !stored.heard.stopped ? stored.arms?.[0] : undefined;
      return [hear({ ...visit, firstAsk: "over" }, show ? { show } : {})];
    }
    case "stopped":
      return [follow(visit, event.show)];
  }
}

/** The page asks for an arm. A second call joins an attempt that the first has begun. */
function request(visit: Visit, options: EnrolOptions, error: FedabError | undefined): Visit {
  const joins = visit.options && visit.attempt.is === "running";
  const attempt = error ? ({ is: "failed", error } as const) : joins ? visit.attempt : DUE;
  return { ...visit, options, attempt, open: true, shown: visit.options && visit.shown };
}

function wake(visit: Visit): Step {
  const { attempt, stored, open, shown } = visit;
  if (!open || stored.standing.is === "excluded") return [visit];
  const asks = shown !== undefined && visit.firstAsk !== "due" ? [{ type: "ask" } as const] : [];
  if (attempt.is === "interrupted") {
    const [again, apply] = begin(visit, { ...attempt.application, ...begunApplication(stored) });
    return [again, apply, ...asks];
  }
  // Another page has applied since this one's attempt ended, and may have closed.
  const overtaken = stored.standing.is === "applicant" && attempt.is !== "running";
  return [overtaken ? { ...visit, attempt: NONE } : visit, ...asks];
}

function admit(visit: Visit, show: string): Step {
  const { standing } = visit.stored;
  const [expected, admitted] = [expectedArm(visit), follow(visit, show)];
  if (standing.is !== "member" || !expected || expected === standing.arm) return [admitted];
  const stale = "The page's rollout is out of date, and gave another arm than the server.";
  return [admitted, { type: "error", error: new FedabError("conflict", stale) }];
}

/** An application outlasts an outage unless the page then shows something else than its arm. */
function fail(visit: Visit, error: FedabError, timedOut: boolean): Step {
  const { attempt, options, stored } = visit;
  const failed: Visit = { ...visit, attempt: { is: "failed", error } };
  const reported = { type: "error", error } as const;
  if (attempt.is !== "running" || !isUndecided(stored)) return [failed, reported];
  const { application, stage } = attempt;
  const { fallback } = options ?? {};
  if (error.code === "unavailable") {
    const showsWanted = application.arm && (fallback ?? application.arm) === application.arm;
    if (!options || showsWanted || expectedArm(visit)) {
      return [{ ...visit, attempt: { is: "interrupted", application, error } }, reported];
    }
    const rollout = inline(visit);
    const control = rollout && armIfKeptOut(rollout, stored.credential);
    if (control) return [stand({ ...visit, attempt: { is: "kept-out", arm: control } }, OUTSIDE)];
  }
  // A stored token may have expired. The next page that enrols brings its own.
  if (!options && error.code === "access-denied") {
    return [stand(failed, { is: "applicant", application: undefined }), reported];
  }
  // The server may have enrolled them, but they see the fallback, and so must never count.
  const forGood = timedOut && stage === "sent" && fallback !== undefined;
  return [stand(failed, forGood ? { is: "uncounted", arm: fallback } : OUTSIDE), reported];
}

/** Takes in a rollout that the server has just given. */
function learn(visit: Visit, rollout: Rollout, disowned = false): Visit {
  const { standing, heard } = visit.stored;
  const createdAt = rollout.created_at ?? 0;
  if (isStale(visit, rollout)) return { ...visit, firstAsk: "over" };
  const current = { ...visit, newest: createdAt };
  const newer = heard.createdAt ? createdAt > heard.createdAt : disowned && rollout.enrolling;
  if (newer) return replace(current);
  // An enrolment from before the server gave `created_at` may be of an earlier experiment.
  return follow(standing.is === "member" ? current : hear(current, { createdAt }), rollout.show);
}

/** Takes in what the server says of a stop. */
function follow(visit: Visit, show: string): Visit {
  const { standing, arms, heard } = visit.stored;
  const member = standing.is === "member";
  const answered = { ...visit, firstAsk: "over" } as const;
  const age = visit.options?.confirmAfterMs === undefined ? {} : { agoMs: 0 };
  if (!show || (member && !arms?.includes(show))) {
    return hear(answered, heard.stopped ? age : { ...age, show: "" });
  }
  // Without either, only the end of the stop would show that the name was created again.
  return hear(answered, { ...age, show, stopped: member || heard.createdAt > 0 });
}

function replace(visit: Visit): Visit {
  return stand({ ...visit, attempt: visit.options ? DUE : NONE }, { is: "replaced" });
}

/** A page may be older than what the device has heard, so its rollout never replaces a stop. */
function followInline(visit: Visit): Step {
  const [rollout, { standing, heard, arms }] = [inline(visit), visit.stored];
  if (!rollout || standing.is === "replaced") return [visit];
  if (heard.createdAt && (rollout.created_at ?? 0) > heard.createdAt) return [replace(visit)];
  const stops = standing.is === "member" && !heard.stopped && arms?.includes(rollout.show);
  return [stops ? hear(visit, { show: rollout.show, stopped: true }) : visit];
}

/** Begins the attempt that the standing calls for, or ends one that it has made needless. */
function steerAttempt(visit: Visit): Step {
  const { attempt, options, stored } = visit;
  const { standing, heard } = stored;
  switch (standing.is) {
    case "unread":
    case "replaced":
      return [visit];
    case "excluded":
      return [{ ...visit, attempt: options ? DUE : NONE }];
    case "member":
    case "declined":
      return [{ ...visit, attempt: NONE }];
    case "uncounted":
      return [attempt.is === "failed" ? visit : { ...visit, attempt: NONE }];
  }
  const begun = begunApplication(stored);
  const stopped = heard.show || inline(visit)?.show;
  if (attempt.is === "due" && (begun || !stopped)) return begin(visit, applicationOf(visit, begun));
  return attempt.is === "none" && begun && visit.open ? begin(visit, begun) : [visit];
}

/** An arm that an earlier page has shown stands. */
function applicationOf(visit: Visit, begun: Application | undefined): Application {
  const { credential, heard } = visit.stored;
  const [rollout, arm] = [inline(visit), begun?.arm ?? visit.options?.arm];
  const keptOut = rollout && (heard.keptOut || armIfKeptOut(rollout, credential));
  const rule = begun?.rule ?? (keptOut || arm ? undefined : rollout);
  const askFirst = !rule && !!keptOut && !!rollout?.arm_by_rule;
  return { token: visit.options?.token ?? begun?.token, arm, rule, askFirst };
}

function begin(visit: Visit, application: Application): readonly [Visit, Effect] {
  const attempt = { is: "running", application, stage: "storing" } as const;
  return [
    stand({ ...visit, attempt }, { is: "applicant", application }),
    { type: "apply", application, credential: visit.stored.credential },
  ];
}

/** A page that gives a remembered arm asks whether it still holds. */
function askOnce(visit: Visit): Step {
  const { stored, options, open, firstAsk } = visit;
  const { is } = stored.standing;
  const remembered = is === "uncounted" || (is === "outside" && stored.heard.show);
  const due = open && firstAsk === "due" && (is === "member" || (options && remembered));
  return due ? [{ ...visit, firstAsk: "running" }, { type: "ask" }] : [visit];
}

function announce(visit: Visit): Step {
  const { shown, options, stored, open, listening } = visit;
  const wanted = options || shown !== undefined || stored.standing.is === "member";
  const arm = wanted ? assignment(visit).arm : undefined;
  if (arm === undefined || arm === shown) return [visit];
  const told = { ...visit, shown: arm };
  return open && (listening || shown !== undefined) ? [told, { type: "notify", arm }] : [told];
}

/** The arm that the rule gives an applicant, before the server has agreed. */
function expectedArm({ stored, attempt }: Visit): string | undefined {
  const own = "application" in attempt ? attempt.application : undefined;
  const rule = begunApplication(stored)?.rule ?? own?.rule;
  return rule && armByRule(rule, stored.credential);
}

function begunApplication({ standing }: Stored): Application | undefined {
  return standing.is === "applicant" ? standing.application : undefined;
}

/** False if another page has settled the visitor's standing while this one's attempt ran. */
function isUndecided({ standing }: Stored): boolean {
  return standing.is === "applicant" || standing.is === "outside";
}

function awaitsConfirmation({ stored, options, firstAsk }: Visit): boolean {
  const remembered = stored.standing.is === "member" || stored.standing.is === "uncounted";
  const old = stored.heard.agoMs >= (options?.confirmAfterMs ?? Number.NaN);
  return remembered && old && firstAsk !== "over";
}

/** The page's own rollout, unless it is of an earlier experiment of this name. */
function inline(visit: Visit): Rollout | undefined {
  const rollout = visit.options?.rollout;
  return rollout && !isStale(visit, rollout) ? rollout : undefined;
}

function isStale({ stored, newest }: Visit, { created_at }: Rollout): boolean {
  return !!created_at && created_at < Math.max(stored.heard.createdAt, newest);
}

function stand(visit: Visit, standing: Standing): Visit {
  return { ...visit, stored: { ...visit.stored, standing } };
}

function hear(visit: Visit, news: Partial<Heard>): Visit {
  return { ...visit, stored: { ...visit.stored, heard: { ...visit.stored.heard, ...news } } };
}
